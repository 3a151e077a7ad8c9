// An image with its colour bar, on which pixels are chosen. A box is { top, bottom, left, right }, ends included.

const SHORTEST_DRAG = 8;  // screen pixels, as in Plotly
const imageOf = (view, images) => layerOf(images[view.image], view.layer ?? 0);

function colourBar(view, [low, high]) {
  const bar = { title: { text: view.unit, side: "right" }, thickness: 14, outlinewidth: 0, exponentformat: "none" };
  if (!view.log) return bar;
  const marks = [];
  for (let power = Math.floor(Math.log10(low)); 10 ** power <= high; power++) {
    marks.push(...[1, 2, 5].map((digit) => digit * 10 ** power));
  }
  return { ...bar, tickvals: marks.map(Math.log10), ticktext: marks.map(threeDigits) };
}

function outline({ top, bottom, left, right }) {
  const [x0, x1, y0, y1] = [left - 0.5, right + 0.5, top - 0.5, bottom + 0.5].map((edge) => edge * data.step);
  const shapes = [{ type: "rect", x0, x1, y0, y1 }];
  if (top === bottom && left === right) {  // one pixel is too small to find
    const anchor = { xsizemode: "pixel", ysizemode: "pixel", xanchor: left * data.step, yanchor: top * data.step };
    shapes.push({ type: "circle", ...anchor, x0: -9, x1: 9, y0: -9, y1: 9 });
  }
  if (data.upsample > 1) {  // the capture's pixels, whose photons are shown
    const edge = (index, side) => (Math.floor((index * data.step) / data.upsample) + side) * data.upsample - 0.5;
    shapes.push({ type: "rect", x0: edge(left, 0), x1: edge(right, 1), y0: edge(top, 0), y1: edge(bottom, 1) });
  }
  const lines = [{ color: "black", width: 3 }, { color: "white", width: 1.5 }];
  return lines.flatMap((line) => shapes.map((shape) => ({ ...shape, line })));
}

function drawPicture(view, images, limits, box) {
  const { height, width, step } = data;
  const scale = view.log ? Math.log10 : (value) => value;
  const values = imageOf(view, images).map((value, i) => (view.masked && !images.valid[i] ? NaN : scale(value)));
  const picture = {
    type: "heatmap",
    z: Array.from({ length: height }, (_, row) => values.subarray(row * width, (row + 1) * width)),
    x0: 0, y0: 0, dx: step, dy: step,
    zmin: scale(limits[0]), zmax: scale(limits[1]),
    colorscale: view.colours,
    colorbar: colourBar(view, limits),
    hoverongaps: false,
    hovertemplate: `row %{y}, column %{x}${view.log ? "" : `<br>%{z:.5~g} ${view.unit}`}<extra></extra>`,
  };
  // Plotly drags a box only over a trace whose points can be selected.
  const selectable = { type: "scatter", mode: "markers", x: [0], y: [0], opacity: 0, hoverinfo: "skip" };
  const axis = { showgrid: false, zeroline: false, constrain: "domain", tickformat: "d" };
  const isLine = Math.max(height / width, width / height) > 10;
  const layout = {
    font: FONT,
    // Fixed room for the colour bar. An automatic margin is found in a second pass, so the picture jumps in each redraw.
    margin: { l: 36, r: 110, t: 30, b: 26, autoexpand: false },
    xaxis: { ...axis, range: [-step / 2, (width - 0.5) * step] },
    yaxis: { ...axis, range: [(height - 0.5) * step, -step / 2], scaleanchor: isLine ? false : "x" },
    dragmode: "select",
    selectdirection: "d",
    showlegend: false,
    shapes: outline(box),
    uirevision: "keep the zoom",
  };
  const buttons = ["select2d", "zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d", "toImage"];
  const options = plotOptions(buttons, { displayModeBar: true, scrollZoom: true });
  return Plotly.react("picture", [picture, selectable], layout, options);
}

// The box of the pixels nearest to some rows and columns of the result.
function boxAround(rows, cols) {
  const ends = (values, size) =>
    [Math.min(...values), Math.max(...values)].map((end) => Math.min(Math.max(Math.round(end / data.step), 0), size - 1));
  const [[top, bottom], [left, right]] = [ends(rows, data.height), ends(cols, data.width)];
  return { top, bottom, left, right };
}

// Plotly reports a click only on a point that it is hovering over, which a redraw or a blank pixel prevents.
function onChoice(choose) {
  const picture = element("picture");
  const pixelUnder = ({ clientX, clientY }) => {
    const area = picture.querySelector(".nsewdrag").getBoundingClientRect();
    const along = ({ range: [start, stop] }, share) => start + share * (stop - start);
    const row = along(picture.layout.yaxis, (area.bottom - clientY) / area.height);
    return boxAround([row], [along(picture.layout.xaxis, (clientX - area.left) / area.width)]);
  };
  let press, pressedPixel;
  picture.addEventListener("pointerdown", (event) => {
    press = event.button === 0 && event.target.matches(".nsewdrag") ? event : undefined;
    // Taken now, as a redraw may come before the release.
    if (press) pressedPixel = pixelUnder(press);
  }, true);
  document.addEventListener("pointerup", (release) => {
    const isClick = press && Math.hypot(release.clientX - press.clientX, release.clientY - press.clientY) < SHORTEST_DRAG;
    if (isClick) choose(pressedPixel);
    press = undefined;
  }, true);
  picture.on("plotly_selected", (event) => event?.range && choose(boxAround(event.range.y, event.range.x)));
}

function markBox(box) {
  Plotly.Fx.unhover("picture");  // after a drag or a tap, its label would stay
  return Plotly.relayout("picture", { shapes: outline(box), selections: [] });
}
