// The slider over a movie's images. An ordinary result is one frame, and has no slider.

const slider = element("frame");
const chosenFrame = () => data.frames[slider.valueAsNumber];
const MILLISECONDS = 50;  // between images, unless drawing takes longer

// The place on the slider of the nearest image whose photons the page holds.
function nearestWithPhotons({ image }) {
  const distances = data.frames.map((frame) => (frame.bands ? Math.abs(frame.image - image) : Infinity));
  return distances.indexOf(Math.min(...distances));
}

function showMoment(frame) {
  if (!frame.span) return;
  element("moment").value = `Image ${withCommas(frame.image)}: ${frame.span}`;
  element("no-photons").hidden = Boolean(frame.bands);
  element("nearest").textContent = `Go to image ${withCommas(data.frames[nearestWithPhotons(frame)].image)}`;
}

function setUpMovie(redraw) {
  element("movie").hidden = data.frames.length === 1;
  slider.max = data.frames.length - 1;
  slider.oninput = redraw;
  const goTo = (place) => {
    slider.value = place;
    redraw();
  };
  element("nearest").onclick = () => goTo(nearestWithPhotons(chosenFrame()));
  // A redraw between the press of a button and its release would break off the drag.
  let isPressed = false;
  document.addEventListener("pointerdown", () => (isPressed = true), true);
  for (const end of ["pointerup", "pointercancel"]) document.addEventListener(end, () => (isPressed = false), true);
  const advance = () => {
    if (!isPressed && document.body.ariaBusy !== "true") goTo((slider.valueAsNumber + 1) % data.frames.length);
  };
  let timer;
  element("play").onclick = () => {
    timer = timer ? clearInterval(timer) : setInterval(advance, MILLISECONDS);
    element("play").textContent = timer ? "Pause" : "Play";
  };
}
