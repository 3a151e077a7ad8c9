// The histograms and the numbers of the chosen pixels.

const TABLES = ["seen", "background", "signal"];
const sum = (values) => values.reduce((total, value) => total + value, 0);

function pixelsOf({ top, bottom, left, right }, width) {
  const pixels = [];
  for (let row = top; row <= bottom; row++) {
    for (let col = left; col <= right; col++) pixels.push(row * width + col);
  }
  return pixels;
}

// The tables' rows for a box. They are pixels of the capture, each of which may cover several of the picture.
function tableRowsOf({ top, bottom, left, right }) {
  const { tableRow, tableColumn } = data;
  const box = { top: tableRow[top], bottom: tableRow[bottom], left: tableColumn[left], right: tableColumn[right] };
  return pixelsOf(box, tableColumn.at(-1) + 1);
}

// Each table's rows of the ascending `pixels`, added up. Only the bands that hold any are unpacked.
async function addUp({ bands, bins: { edges } }, pixels) {
  const bins = edges.length - 1;
  const totals = Object.fromEntries(TABLES.map((name) => [name, new Float64Array(bins)]));
  let first = 0;
  let next = 0;
  for (const band of bands) {
    const chosen = [];
    while (pixels[next] < first + band.pixels) chosen.push(pixels[next++] - first);
    first += band.pixels;
    for (const name of chosen.length ? TABLES : []) {
      const { values, rows, columns } = await unpackAll(band[name]);
      const part = new Float64Array(bins);
      for (const pixel of chosen) {
        const scale = rows ? rows[pixel] : 1;
        for (let bin = 0; bin < bins; bin++) part[bin] += scale * values[pixel * bins + bin];
      }
      part.forEach((value, bin) => (totals[name][bin] += value * (columns ? columns[bin] : 1)));
    }
  }
  return totals;
}

// What is left at the gate's end joins the last bin, which then shows its mean.
function inWideBins({ edges, wide }, totals) {
  const span = edges.at(-1);
  const count = Math.max(Math.floor(span / wide.ticks), 1);
  const merged = TABLES.map((name) => {
    const counts = new Float64Array(count);
    totals[name].forEach((value, bin) => (counts[Math.min(Math.floor(edges[bin] / wide.ticks), count - 1)] += value));
    return [name, counts];
  });
  return [[...Array.from({ length: count }, (_, bin) => bin * wide.ticks), span], Object.fromEntries(merged)];
}

// The ticks about the fitted returns; the whole gate where there is none.
function aboutReturns({ edges, margin }, signal) {
  const peak = signal.reduce((most, value) => Math.max(most, value));
  const isLit = (value) => value >= 0.02 * peak;
  const [start, stop] = [edges[signal.findIndex(isLit)], edges[signal.findLastIndex(isLit) + 1]];
  return [Math.max(start - margin, 0), Math.min(stop + margin, edges.at(-1))];
}

async function drawHistogram(id, title, { origin, nanoseconds }, edges, totals, bin, [start, stop]) {
  const time = (tick) => (tick + origin) * nanoseconds;
  const widths = edges.slice(1).map((edge, i) => edge - edges[i]);
  const x = widths.map((width, i) => time(edges[i] + width / 2));
  const [seen, background, signal] = TABLES.map((name) =>
    widths.map((width, i) => totals[name][i] / Math.max(width / bin.ticks, 1)));
  const fit = background.map((value, i) => value + signal[i]);
  const tallest = seen.reduce(
    (most, value, i) => (edges[i + 1] > start && edges[i] < stop ? Math.max(most, value, fit[i]) : most), 0);
  const curve = (name, y, line) => ({ name, x, y, mode: "lines", line });
  const traces = [
    { name: "photons", type: "bar", x, y: seen, width: widths.map((width) => width * nanoseconds), marker: { color: "#9db4d9", line: { width: 0 } } },
    curve("fit", fit, { color: "#d43d2a", width: 2 }),
    curve("background", background, { color: "#1f2430", width: 1.5, dash: "dot" }),
  ];
  const layout = {
    font: FONT,
    margin: { l: 52, r: 6, t: 26, b: 34 },
    title: { text: title, font: { size: 12 }, x: 0, xref: "paper" },
    xaxis: { title: { text: "time (ns)", standoff: 4 }, range: [time(start), time(stop)], exponentformat: "none" },
    yaxis: { title: { text: `photons / ${bin.text}`, standoff: 4 }, range: [0, 1.08 * tallest || 1], hoverformat: ".4~g" },
    showlegend: id === "gate",
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom", font: { size: 11 }, itemwidth: 30 },
    hovermode: "x unified",
  };
  // Plotly's own double-click would restore the axes of the first pixel that it drew.
  await Plotly.react(id, traces, layout, plotOptions([], { displayModeBar: false, doubleClick: false }));
  element(id).removeAllListeners("plotly_doubleclick");
  element(id).on("plotly_doubleclick", () => run(showPhotons));
}

function median(image, pixels) {
  const values = Float32Array.from(pixels, (pixel) => image[pixel]).filter(Number.isFinite).sort();
  return (values[(values.length - 1) >> 1] + values[values.length >> 1]) / 2;
}

// Pairs of a name and a text. A box has the medians of its pixels; for depths, of the valid ones.
function numbersOf(images, pixels, totals) {
  const valid = pixels.filter((pixel) => images.valid[pixel]);
  const isBox = pixels.length > 1;
  const numbers = data.views.map((view) => {
    const value = median(imageOf(view, images), isBox && view.masked ? valid : pixels);
    const text = view.unit === "m" ? `${view.log ? threeDigits(value) : value.toFixed(4)} m` : threeDigits(value);
    return [view.title, Number.isNaN(value) ? "none" : text];
  });
  if (images.reflectivity) numbers.push(["Signal photons", threeDigits(median(images.signal, pixels))]);
  numbers.push(["Valid", isBox ? `${withCommas(valid.length)} of ${withCommas(pixels.length)}` : valid.length ? "yes" : "no"]);
  if (totals) {
    const expected = sum(totals.background) + sum(totals.signal);
    numbers.push(["Photons seen", withCommas(sum(totals.seen))]);
    numbers.push(["Photons expected", withCommas(Number(expected.toPrecision(3)))]);
  }
  return numbers;
}

function describeSelection(box) {
  const [top, bottom, left, right] = [box.top, box.bottom, box.left, box.right].map((index) => index * data.step);
  const isBox = top < bottom || left < right;
  const span = (name, first, last) => (first === last ? `${name} ${first}` : `${name}s ${first}–${last}`);
  const coarse = (index) => Math.floor(index / data.upsample);
  const sentences = isBox ? [`Rows ${top}–${bottom}, columns ${left}–${right}: medians, and total photons.`] : [];
  if (data.upsample > 1) {
    const place = `${span("row", coarse(top), coarse(bottom))}, ${span("column", coarse(left), coarse(right))}`;
    sentences.push(`The photons are those of ${place} of the capture.`);
  }
  return sentences.join(" ");
}

async function drawPhotons(frame, images, box) {
  const pixels = pixelsOf(box, data.width);
  const totals = frame.bands && (await addUp(frame, tableRowsOf(box)));
  element("selection").textContent = describeSelection(box);
  const entry = (tag, textContent) => Object.assign(document.createElement(tag), { textContent });
  const numbers = numbersOf(images, pixels, totals);
  element("numbers").replaceChildren(...numbers.flatMap(([name, text]) => [entry("dt", name), entry("dd", text)]));
  element("gate").hidden = element("close-up").hidden = !totals;
  if (!totals) return;
  const { bins } = frame;
  const { edges, narrow, wide } = bins;
  await drawHistogram("gate", "Gate", bins, ...inWideBins(bins, totals), wide, [0, edges.at(-1)]);
  await drawHistogram("close-up", "Close-up", bins, edges, totals, narrow, aboutReturns(bins, totals.signal));
}
