// What the user has chosen, and the controls that change it. The body is aria-busy until all of that is drawn.

const CLOUD = { title: "Point cloud" };
const middle = (size) => [((size - 1) * data.step) / 2];
const state = { view: data.views[0], box: boxAround(middle(data.height), middle(data.width)), limits: new Map() };
const limitsOf = (view) => state.limits.get(view) ?? view.limits;

// Steps run one after another, and one that is already waiting is not added again: clicks outrun the drawing.
const waiting = new Set();
let isRunning = false;

async function run(...steps) {
  steps.forEach((step) => waiting.add(step));
  if (isRunning) return;
  document.body.ariaBusy = isRunning = true;
  for (const step of waiting) {
    waiting.delete(step);
    try {
      await step();
    } catch (error) {
      element("status").textContent = `This browser could not draw the page: ${error}`;
    }
  }
  document.body.ariaBusy = isRunning = false;
}

async function loadImages() {
  const frame = chosenFrame();
  state.images = await unpackAll(frame.images);
  state.frame = frame;
  showMoment(frame);
}

function showView() {
  const { view, images, box } = state;
  for (const tab of element("tabs").children) tab.ariaPressed = tab.textContent === view.title;
  element("picture-pane").hidden = view === CLOUD;
  element("cloud-pane").hidden = view !== CLOUD;
  if (view === CLOUD) return drawCloud(images, limitsOf);
  return drawPicture(view, images, limitsOf(view), box);
}

// The fields are filled in only when the user acts elsewhere. A redraw that did so would wipe what is being typed.
function fillLimits() {
  const { view } = state;
  if (view === CLOUD) return;
  const [low, high] = limitsOf(view);
  const digits = 3 + Math.max(Math.floor(Math.log10(Math.abs(high) / (high - low))), 0);
  [element("low").value, element("high").value] = [low, high].map((limit) => Number(limit.toPrecision(digits + 1)));
  element("unit").textContent = view.unit;
  element("blank").textContent = view.blank ? `Blank pixels ${view.blank}.` : "";
  showLimitFault("");
}

function fillPixel(fields = ["row", "col"]) {
  for (const id of fields) element(id).value = state.box[id === "row" ? "top" : "left"] * data.step;
}

function showLimitFault(text) {
  element("limit-fault").textContent = text;
  element("low").ariaInvalid = element("high").ariaInvalid = Boolean(text);
}

function takeLimits() {
  const [low, high] = [element("low").valueAsNumber, element("high").valueAsNumber];
  if (!(low < high)) return showLimitFault("The first limit must be a number below the second.");
  if (state.view.log && low <= 0) return showLimitFault("This scale is logarithmic, so its limits must be above 0.");
  showLimitFault("");
  state.limits.set(state.view, [low, high]);
  run(showView);
}

function takePixel() {
  const [row, col] = [element("row").valueAsNumber, element("col").valueAsNumber];
  const orElse = (typed, index) => (Number.isNaN(typed) ? index * data.step : typed);
  choose(boxAround([orElse(row, state.box.top)], [orElse(col, state.box.left)]));
}

const showBox = () => state.view === CLOUD || markBox(state.box);
const showPhotons = () => drawPhotons(state.frame, state.images, state.box);

function showFrame() {
  const steps = [loadImages, showView, showPhotons];
  steps.forEach((step) => waiting.delete(step));  // what is still to be drawn must follow the loading
  run(...steps);
}

function choose(box) {
  state.box = box;
  run(showBox, showPhotons);
}

for (const view of [...data.views, CLOUD]) {
  const onclick = () => {
    state.view = view;
    fillLimits();
    run(showView);
  };
  element("tabs").append(Object.assign(document.createElement("button"), { textContent: view.title, onclick }));
}
element("low").onchange = element("high").onchange = takeLimits;
element("reset").onclick = () => {
  state.limits.delete(state.view);
  fillLimits();
  run(showView);
};
for (const id of ["row", "col"]) {
  element(id).step = data.step;
  element(id).oninput = takePixel;
  element(id).onchange = () => {
    takePixel();
    fillPixel([id]);  // the nearest pixel that the page holds
  };
}
fillLimits();
fillPixel();
element("status").textContent = "";
setUpCertainty(() => run(showView));
setUpMovie(showFrame);  // before the picture, whose size depends on it
run(loadImages, showView, showPhotons, () => onChoice((box) => {
  choose(box);
  fillPixel();
}));
