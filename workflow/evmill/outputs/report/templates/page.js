const byId = id => document.getElementById(id);
const [chooser, step, showBoxes, where, panels] = ["sequence", "step", "show-boxes", "where", "panels"].map(byId);

function shape(parent, tag, attributes) {
  const node = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

function drawBoxes(picture, boxes, width) {
  for (const [x, y, w, h, moving, label, track] of boxes) {
    const colour = moving ? "#2ee66b" : "#ffa726";
    shape(picture, "rect", {x: x + 0.5, y: y + 0.5, width: w, height: h, fill: "none", stroke: colour, "stroke-width": width / 320});
    const caption = {x, y: Math.max(y - width / 100, width / 32), fill: colour, "font-size": width / 32};
    shape(picture, "text", caption).textContent = `${label} ${track}`;
  }
}

function showSample() {
  const clip = clips[chooser.selectedIndex], [width, height] = clip.size;
  step.max = clip.samples.length - 1;
  const sample = clip.samples[step.value];
  where.textContent = ["frame " + sample.frame, ...sample.flags].join(", ");
  panels.replaceChildren();
  clip.panels.forEach((caption, place) => {
    const figure = panels.appendChild(document.createElement("figure"));
    const picture = shape(figure, "svg", {viewBox: `0 0 ${width} ${height}`});
    const strip = {y: -place * height, width, height: height * clip.panels.length, preserveAspectRatio: "none"};
    shape(picture, "image", {href: sample.image, ...strip});
    if (showBoxes.checked && caption !== "depth" && caption !== "flow") drawBoxes(picture, sample.boxes, width);
    figure.appendChild(document.createElement("figcaption")).textContent = caption;
  });
}

for (const clip of clips) chooser.add(new Option(clip.name));
chooser.onchange = () => { step.value = 0; showSample(); };
step.oninput = showBoxes.onchange = showSample;
showSample();

const [search, order, shown, earlier, later] = ["search", "order", "shown", "earlier", "later"].map(byId);
const rows = [...document.querySelectorAll(".sequence")];
const pageSize = Number(byId("sequence-list").dataset.pageSize);
let first = 0;

function showSequences() {
  const words = search.value.toLowerCase().split(/\s+/);
  const found = rows.filter(row => words.every(word => row.dataset.words.includes(word)));
  if (order.value) found.sort((a, b) => b.dataset[order.value] - a.dataset[order.value]);
  const page = found.slice(first, first + pageSize);
  for (const row of page) row.hidden = false;
  byId("sequence-list").replaceChildren(...page);
  shown.textContent = page.length ? `${first + 1} to ${first + page.length} of ${found.length.toLocaleString("en")}` : "None fits.";
  earlier.disabled = first === 0;
  later.disabled = first + pageSize >= found.length;
}

search.oninput = order.onchange = () => { first = 0; showSequences(); };
earlier.onclick = () => { first -= pageSize; showSequences(); };
later.onclick = () => { first += pageSize; showSequences(); };
showSequences();
