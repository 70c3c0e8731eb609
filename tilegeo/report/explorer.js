// Zooming, dragging, the choice of layer, and the outliers' details in the report's map.
const map = document.getElementById("explorer");
const view = map.viewBox.baseVal;
const whole = [view.x, view.y, view.width, view.height];
const DEEPEST = 500;

function placeOf(event) {
  return new DOMPoint(event.clientX, event.clientY).matrixTransform(map.getScreenCTM().inverse());
}

function zoom(factor, x = view.x + view.width / 2, y = view.y + view.height / 2) {
  const shrink = Math.min(Math.max(1 / factor, whole[2] / DEEPEST / view.width), 2 * whole[2] / view.width);
  view.x = x - (x - view.x) * shrink;
  view.y = y - (y - view.y) * shrink;
  view.width *= shrink;
  view.height *= shrink;
}

document.getElementById("zoom-in").onclick = () => zoom(2);
document.getElementById("zoom-out").onclick = () => zoom(0.5);
document.getElementById("zoom-whole").onclick = () => { [view.x, view.y, view.width, view.height] = whole; };
map.addEventListener("wheel", event => {
  event.preventDefault();
  const { x, y } = placeOf(event);
  zoom(event.deltaY < 0 ? 1.25 : 0.8, x, y);
}, { passive: false });

let held = null;
map.onpointerdown = event => { held = placeOf(event); };
map.onpointerup = map.onpointerleave = () => { held = null; };
map.onpointermove = event => {
  const { x, y } = placeOf(event);
  if (held) {
    view.x += held.x - x;
    view.y += held.y - y;
  }
  document.getElementById("place").textContent = `${(x * map.dataset.stretch).toFixed(3)}°, ${(-y).toFixed(3)}°`;
};

map.onclick = event => {
  const outlier = event.target.closest(".outlier");
  if (outlier) document.getElementById("picked").textContent = outlier.querySelector("title").textContent;
};

document.getElementById("layer").onchange = event => {
  for (const part of document.querySelectorAll("[data-layer]")) {
    part.classList.toggle("hidden", part.dataset.layer !== event.target.value);
  }
};
