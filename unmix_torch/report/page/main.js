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
  const [low, high] = limitsOf(view);
  const digits = 3 + Math.max(Math.floor(Math.log10(Math.abs(high) / (high - low))), 0);
  [element("low").value, element("high").value] = [low, high].map((limit) => Number(limit.toPrecision(digits + 1)));
  element("unit").textContent = view.unit;
  return drawPicture(view, images, [low, high], box);
}

const showBox = () => markBox(state.box);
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
    run(showView);
  };
  element("tabs").append(Object.assign(document.createElement("button"), { textContent: view.title, onclick }));
}
element("low").onchange = element("high").onchange = () => {
  const [low, high] = [element("low").valueAsNumber, element("high").valueAsNumber];
  if (!(low < high) || (state.view.log && low <= 0)) return;  // the other limit may be typed next
  state.limits.set(state.view, [low, high]);
  run(showView);
};
element("reset").onclick = () => {
  state.limits.delete(state.view);
  run(showView);
};
element("row").step = element("col").step = data.step;
element("row").onchange = element("col").onchange = () => choose(boxAround([+element("row").value], [+element("col").value]));
element("status").textContent = "";
setUpCertainty(() => run(showView));
setUpMovie(showFrame);  // before the picture, whose size depends on it
run(loadImages, showView, showPhotons, () => onChoice(choose));
