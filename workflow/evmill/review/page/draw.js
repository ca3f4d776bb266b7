// Paints the page from its state. Names and classes go in as text alone.

export const element = (id) => document.getElementById(id);

const MOST_LISTED = 300;

// A canvas point is `scale * (pixel + 0.5) + offset`, since pixel centres lie on integers.
export function viewOf(state) {
  const { clientWidth: width, clientHeight: height } = element("picture");
  const [x, y, w, h] = state.zoom ?? [-0.5, -0.5, ...state.sequence.size];
  const scale = Math.min(width / w, height / h);
  return { scale, left: width / 2 - scale * (x + 0.5 + w / 2), top: height / 2 - scale * (y + 0.5 + h / 2) };
}

export function draw(state) {
  drawPicture(state);
  drawTimeline(state);
  drawList(state);
  const { frames, name, unfit } = state.sequence;
  const { frame, accepted, labelled, flags } = state.frame;
  element("sequence").value = name;
  element("place").textContent = `Frame ${frame} (${frames.indexOf(frame) + 1} of ${frames.length})`;
  const doubts = labelled ? flags : ["not labelled until you accept it", ...flags];
  element("verdict").textContent = accepted ? "accepted" : doubts.join("; ");
  element("unfit").textContent = unfit.length ? `Corrections that fit no frame: ${unfit.slice(0, 3).join("; ")}` : "";
}

function penOf(id) {
  const canvas = element(id);
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  return pen;
}

function drawPicture(state) {
  const pen = penOf("picture");
  const { scale, left, top } = viewOf(state);
  const placed = ([x, y, w, h]) => [left + scale * (x + 0.5), top + scale * (y + 0.5), scale * w, scale * h];
  const outline = (box, colour, width, dashes = []) => {
    pen.strokeStyle = colour;
    pen.lineWidth = width;
    pen.setLineDash(dashes);
    pen.strokeRect(...placed(box));
  };
  const whole = placed([-0.5, -0.5, ...state.sequence.size]);
  pen.drawImage(state.picture, ...whole);
  if (state.hidden) return;

  const outsideGrid = new Path2D();
  outsideGrid.rect(...whole);
  outsideGrid.rect(...placed(state.sequence.grid));
  pen.fillStyle = "#16181c99";
  pen.fill(outsideGrid, "evenodd");
  for (const region of state.frame.regions) outline(region, "#999", 1, [2, 4]);
  pen.font = "12px system-ui, sans-serif";
  for (const shown of state.frame.boxes) {
    const isChosen = shown.track === state.track;
    const colour = `hsl(${(shown.track * 137.5) % 360} 90% 65%)`;
    if (isChosen) outline(shown.box, "white", 5);
    outline(shown.box, colour, 2, shown.source === "interpolated" ? [5, 4] : []);
    const words = [shown.track, shown.label];
    if (shown.moving === false) words.push("stands");
    if (shown.source === "corrected") words.push("✓");
    const [x, y] = placed(shown.box);
    const text = words.join(" ");
    pen.fillStyle = isChosen ? "white" : "#000a";
    pen.fillRect(x - 1, Math.max(y - 16, 0), pen.measureText(text).width + 6, 15);
    pen.fillStyle = isChosen ? "black" : colour;
    pen.fillText(text, x + 2, Math.max(y - 4, 12));
  }
  if (state.draft) outline(state.draft.box, "yellow", 2, [6, 3]);
}

// From the top: flagged frames, the chosen track, accepted frames.
function drawTimeline(state) {
  const pen = penOf("timeline");
  const { frames, flagged, accepted, tracks } = state.sequence;
  const step = element("timeline").clientWidth / (frames.at(-1) - frames[0] + 1);
  const bar = (first, last, top, height, colour) => {
    pen.fillStyle = colour;
    pen.fillRect((first - frames[0]) * step, top, Math.max((last - first + 1) * step, 2), height);
  };
  bar(frames[0], frames.at(-1), 2, 22, "#2a2e36");
  for (const frame of flagged) bar(frame, frame, 2, 6, "#e8a33d");
  for (const frame of accepted) bar(frame, frame, 18, 6, "#7ddc8c");
  const track = tracks.find((each) => each.track === state.track);
  if (track) bar(track.first, track.last, 10, 6, "#6aa9ff");
  bar(state.frame.frame, state.frame.frame, 0, 26, "#fffa");
}

function drawList(state) {
  const { audit, entry } = state;
  const entries = audit ?? state.sequence.tracks;
  const done = entries.filter((each) => each.done ?? each.checked).length;
  const title = audit ? "Audit" : "Tracks, doubtful first";
  element("heading").textContent = `${title}: ${done} of ${entries.length} done`;
  const first = Math.max(entry - MOST_LISTED / 2, 0);
  const items = entries.slice(first, first + MOST_LISTED).map((each, index) => {
    const item = document.createElement("li");
    item.textContent = audit ? `${each.sequence}, frame ${each.frame}` : `${each.track} ${each.label}: ${each.why}`;
    item.dataset.entry = first + index;
    item.classList.toggle("done", each.done ?? each.checked);
    item.classList.toggle("current", first + index === entry);
    return item;
  });
  element("list").replaceChildren(...items);
  items[entry - first]?.scrollIntoView({ block: "nearest" });
}
