const byId = (id) => document.getElementById(id);
const [chooser, step, showBoxes, where, panels] = [
  "sequence",
  "step",
  "show-boxes",
  "where",
  "panels",
].map(byId);

function shape(parent, tag, attributes) {
  const node = parent.appendChild(
    document.createElementNS("http://www.w3.org/2000/svg", tag),
  );
  for (const [name, value] of Object.entries(attributes)) {
    node.setAttribute(name, value);
  }
  return node;
}

function drawBoxes(picture, boxes, width) {
  for (const [x, y, w, h, moving, label, track] of boxes) {
    const colour = moving ? "#2ee66b" : "#ffa726";
    shape(picture, "rect", {
      x: x + 0.5,
      y: y + 0.5,
      width: w,
      height: h,
      fill: "none",
      stroke: colour,
      "stroke-width": width / 400,
    });
    const caption = {
      x,
      y: Math.max(y - width / 100, width / 40),
      fill: colour,
      "font-size": width / 40,
    };
    const rim = {
      stroke: "#000",
      "stroke-width": width / 300,
      "paint-order": "stroke",
    };
    shape(picture, "text", { ...caption, ...rim }).textContent = w > width / 20 ? `${label} ${track}` : track;
  }
}

// A cause without a place, such as darkness, is all over the picture.
function drawMarks(picture, marks, [width, height]) {
  const gap = width / 100;
  const line = {
    class: "mark",
    fill: "none",
    stroke: "#ff2d55",
    "stroke-width": width / 200,
    "stroke-dasharray": gap,
  };
  for (const places of Object.values(marks ?? {})) {
    for (
      const [x, y, w, h] of places.length ? places : [[2 * gap, 2 * gap, width - 4 * gap, height - 4 * gap]]
    ) {
      shape(picture, "rect", {
        x: x - gap,
        y: y - gap,
        width: w + 2 * gap,
        height: h + 2 * gap,
        ...line,
      });
    }
  }
}

function drawPanel(parent, clip, sample, caption) {
  const [width, height] = clip.size;
  const picture = shape(parent, "svg", {
    viewBox: `0 0 ${width} ${height}`,
    role: "img",
    "aria-label": caption,
  });
  const cut = shape(picture, "svg", { width, height });
  const strip = {
    y: -clip.panels.indexOf(caption) * height,
    width,
    height: height * clip.panels.length,
  };
  shape(cut, "image", {
    href: sample.image,
    preserveAspectRatio: "none",
    ...strip,
  });
  if (caption === "depth" || caption === "flow") return;
  if (showBoxes.checked) drawBoxes(cut, sample.boxes, width);
  drawMarks(cut, sample.marks, clip.size);
}

function described(clip, sample) {
  const causes = sample.flags.map((flag) => meanings[flag] ?? flag).join("; ");
  return `${clip.name}, frame ${sample.frame}: ${causes || "nothing is flagged"}.`;
}

function enlarge(text, draw) {
  byId("enlarged-where").textContent = text;
  byId("enlarged-picture").replaceChildren();
  draw(byId("enlarged-picture"));
  byId("enlarged").showModal();
}

function enlargeSample(clip, sample, caption) {
  enlarge(
    described(clip, sample),
    (parent) => drawPanel(parent, clip, sample, caption),
  );
}

function addFigure(parent, clip, sample, panel, caption) {
  const figure = parent.appendChild(document.createElement("figure"));
  const button = figure.appendChild(
    Object.assign(document.createElement("button"), { className: "picture" }),
  );
  button.onclick = () => enlargeSample(clip, sample, panel);
  drawPanel(button, clip, sample, panel);
  figure.appendChild(document.createElement("figcaption")).textContent = caption;
}

function showSample() {
  const clip = clips[chooser.selectedIndex];
  step.max = clip.samples.length - 1;
  const sample = clip.samples[step.value];
  where.textContent = described(clip, sample);
  panels.replaceChildren();
  for (const panel of clip.panels) {
    addFigure(panels, clip, sample, panel, panel);
  }
}

const clipOf = (name) => clips.find((clip) => clip.name === name);

// A flag, a timeline's marks or a row leads to the worst sample of its kind.
function showCause(link) {
  const { show: name, flag, panel } = link.dataset;
  const clip = clipOf(name);
  const sample = clip?.samples.find((sample) => !flag || sample.flags.includes(flag));
  if (sample) {
    return enlargeSample(
      clip,
      sample,
      panel || clip.panels.findLast((own) => !["depth", "flow"].includes(own)),
    );
  }
  const thumbnail = link.closest(".sequence")?.querySelector("img");
  const text = `The report has no room for more of ${name}. The command evmill view shows all of it.`;
  enlarge(text, (parent) => thumbnail && parent.append(thumbnail.cloneNode()));
}

document.addEventListener("click", (event) => {
  const link = event.target.closest("[data-show], [data-overlay]");
  if (!link) return;
  event.preventDefault();
  if (link.dataset.show) showCause(link);
  else enlarge(link.dataset.overlay, (parent) => parent.append(link.querySelector("img").cloneNode()));
});

for (const place of document.querySelectorAll("[data-figure]")) {
  const clip = clipOf(place.dataset.figure);
  addFigure(
    place,
    clip,
    clip.samples[0],
    place.dataset.panel,
    `${clip.name}, frame ${clip.samples[0].frame}`,
  );
}
for (const clip of clips) chooser.add(new Option(clip.name));
chooser.onchange = () => {
  step.value = 0;
  showSample();
};
step.oninput = showBoxes.onchange = showSample;
showSample();

const [search, order, shown, earlier, later] = [
  "search",
  "order",
  "shown",
  "earlier",
  "later",
].map(byId);
const rows = [...document.querySelectorAll(".sequence")];
const pageSize = Number(byId("sequence-list").dataset.pageSize);
let first = 0;

function showSequences() {
  const words = search.value.toLowerCase().split(/\s+/);
  const found = rows.filter((row) => words.every((word) => row.dataset.words.includes(word)));
  if (order.value) {
    found.sort((a, b) => b.dataset[order.value] - a.dataset[order.value]);
  }
  const page = found.slice(first, first + pageSize);
  for (const row of page) row.hidden = false;
  byId("sequence-list").replaceChildren(...page);
  shown.textContent = page.length
    ? `${first + 1} to ${first + page.length} of ${found.length.toLocaleString("en")}`
    : "None fits.";
  earlier.disabled = first === 0;
  later.disabled = first + pageSize >= found.length;
}

search.oninput = order.onchange = () => {
  first = 0;
  showSequences();
};
earlier.onclick = () => {
  first -= pageSize;
  showSequences();
};
later.onclick = () => {
  first += pageSize;
  showSequences();
};
showSequences();

// A browser may put the controls back as they were, after the page has drawn itself.
addEventListener("pageshow", () =>
  setTimeout(() => {
    showSample();
    showSequences();
  }));
