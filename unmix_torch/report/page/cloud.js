// The point cloud. Its slider runs over the logarithm of depth_std, and its right end hides nothing.

const SHORTEST_SIDE = 0.4;  // of the box, as a share of its longest
const certainty = element("certainty");
const spreadView = data.views.find((view) => view.image === "depth_std");
let chosenLimit = data.cloud.limit ?? Infinity;

function setUpCertainty(redraw) {
  element("certainty-control").hidden = !spreadView;
  if (!spreadView) return;
  const low = Math.min(spreadView.limits[0], chosenLimit / 2);
  const high = Math.max(spreadView.limits[1], 2 * (data.cloud.limit ?? 0));
  certainty.value = Math.min((Math.log(chosenLimit / low) / Math.log(high / low)) * certainty.max, certainty.max);
  certainty.onchange = () => {
    const share = certainty.value / certainty.max;
    chosenLimit = share === 1 ? Infinity : low * (high / low) ** share;
    redraw();
  };
}

// The unit vector of a pixel of the page: to the right, down and forward.
function rayOf(row, col, rays) {
  const { step, focal, centre } = data.cloud;
  const index = (row / step) * Math.ceil(data.width / step) + col / step;
  const ray = rays
    ? [0, 1, 2].map((axis) => rays[(axis * rays.length) / 3 + index])
    : [col * data.step - centre[1], row * data.step - centre[0], focal];
  const length = Math.hypot(...ray);
  return ray.map((part) => part / length);
}

// As in points.las: x to the right, y forward and z up. A depth is the distance along the pixel's ray.
function pointsOf(images, rays) {
  const { step } = data.cloud;
  const depths = images.layer_depth ?? images.depth;
  const size = data.height * data.width;
  const points = { x: [], y: [], z: [], depth: [], hidden: 0 };
  for (let start = 0; start < depths.length; start += size) {
    for (let row = 0; row < data.height; row += step) {
      for (let col = 0; col < data.width; col += step) {
        const pixel = row * data.width + col;
        const depth = depths[start + pixel];
        if (!images.valid[pixel] || Number.isNaN(depth)) continue;
        if (depth === images.depth[pixel] && images.depth_std?.[pixel] > chosenLimit) {
          points.hidden++;
          continue;
        }
        const [right, down, forward] = rayOf(row, col, rays);
        points.x.push(right * depth);
        points.y.push(forward * depth);
        points.z.push(-down * depth);
        points.depth.push(depth);
      }
    }
  }
  return points;
}

// The ranges of x, y and z. Those of a movie hold all of its images. No side is so short that its labels collide.
function rangesOf({ x, y, z }) {
  const ends = (values) => [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b), values[0] ?? 0));
  const { bounds } = data.cloud;
  const tight = bounds ? [bounds[0], bounds[2], [-bounds[1][1], -bounds[1][0]]] : [x, y, z].map(ends);
  const longest = Math.max(...tight.map(([low, high]) => high - low), 1e-3);
  return tight.map(([low, high]) => {
    const half = Math.max(high - low + 0.04 * longest, SHORTEST_SIDE * longest) / 2;
    return [(low + high) / 2 - half, (low + high) / 2 + half];
  });
}

async function drawCloud(images, limitsOf) {
  const points = pointsOf(images, data.cloud.rays && (await unpack(data.cloud.rays)));
  const { x, y, z, depth, hidden } = points;
  const depthViews = data.views.filter((view) => ["depth", "layer_depth"].includes(view.image) && view.hasValues);
  const limits = (depthViews.length ? depthViews : [data.views[0]]).flatMap(limitsOf);
  const colours = { cmin: Math.min(...limits), cmax: Math.max(...limits), colorscale: data.views[0].colours };
  const size = Math.min(Math.max((350 * data.cloud.step) / Math.sqrt(data.height * data.width), 1.5), 8);
  const marker = { size, color: depth, ...colours, colorbar: colourBar(data.views[0], limits) };
  const ranges = rangesOf(points);
  const lengths = ranges.map(([low, high]) => high - low);
  const [xSide, ySide, zSide] = lengths.map((length) => length / Math.max(...lengths));
  const axis = (text, range, side) =>
    ({ title: { text }, range, nticks: Math.round(2 + 4 * side), tickfont: { size: 11 }, showspikes: false });
  const away = element("cloud").clientWidth < 600 ? 1.25 : 1;  // or a narrow view cuts the labels off
  const scene = {
    xaxis: axis("right (m)", ranges[0], xSide),
    yaxis: axis("forward (m)", ranges[1], ySide),
    zaxis: axis("up (m)", ranges[2], zSide),
    aspectmode: "manual",  // Plotly's "data" keeps the volume, so a flat scene would overflow the view
    aspectratio: { x: xSide, y: ySide, z: zSide },
    camera: { eye: { x: 1.05 * away, y: -1.6 * away, z: 0.6 * away }, center: { x: 0, y: 0, z: -0.08 } },
  };
  const layout = { font: FONT, margin: { l: 0, r: 0, t: 34, b: 6 }, scene, uirevision: "keep the camera" };
  const above = hidden ? `; ${withCommas(hidden)} with depth_std above ${threeDigits(chosenLimit)} m are hidden` : "";
  element("points").value = `${withCommas(x.length)} points${above}`;
  const trace = { type: "scatter3d", mode: "markers", x, y, z, marker, hoverinfo: "skip" };
  const buttons = ["tableRotation", "pan3d", "resetCameraLastSave3d", "toImage"];
  return Plotly.react("cloud", [trace], layout, plotOptions(buttons, { displayModeBar: true }));
}
