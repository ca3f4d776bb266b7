// Keys and mouse. The server holds the boxes, and stores each edit before the page shows it.

import { draw, element, viewOf } from "./draw.js";

const state = {
  classes: [],
  audit: null, // the drawn samples, in an audit
  sequence: null,
  frame: null,
  picture: null,
  entry: 0, // of the list
  track: null, // the chosen one
  lastBox: null, // where it was last seen
  label: null, // of the next new box
  joining: null,
  draft: null, // an edit whose box is still being placed
  zoom: null,
  hidden: false,
};

// One thing at a time and in order, so that quick keys act on what the earlier ones led to.
let queue = Promise.resolve();
let waiting = 0;

function inTurn(work) {
  waiting += 1;
  document.body.dataset.busy = true;
  queue = queue
    .then(work)
    .catch((error) => say(error.message, true))
    .then(() => state.picture && draw(state))
    .catch((error) => say(error.message, true))
    .finally(() => (document.body.dataset.busy = --waiting > 0));
}

function say(text, isFault = false) {
  element("message").textContent = text;
  element("message").classList.toggle("fault", isFault);
}

async function request(route, query = {}, edit = null) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(edit) };
  const response = await fetch(`${route}?${new URLSearchParams(query)}`, edit ? post : {}).catch(() => {
    throw new Error("evmill does not answer, so nothing was saved. Run `evmill review open` again.");
  });
  if (!response.ok) throw new Error((await response.json()).error);
  return route === "picture" ? createImageBitmap(await response.blob()) : response.json();
}

// The state changes only once all has arrived, so boxes are never shown on another frame's picture.
async function show(name, number, isChanged = false) {
  const isSame = state.sequence?.name === name;
  const sequence = isSame && !isChanged ? state.sequence : await request("sequence", { sequence: name });
  const query = { sequence: name, frame: number ?? sequence.frames[0] };
  const hasPicture = isSame && state.frame.frame === query.frame;
  const [frame, picture] = await Promise.all([request("frame", query), hasPicture ? state.picture : request("picture", query)]);
  if (!hasPicture) state.picture?.close();
  if (!isSame) Object.assign(state, { track: null, lastBox: null, joining: null, zoom: null });
  Object.assign(state, { sequence, frame, picture, draft: null });
  choose(state.track);
}

const chosenBox = () => state.frame.boxes.find((shown) => shown.track === state.track);
const chosenTrack = () => state.sequence.tracks.find((each) => each.track === state.track);
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

function choose(track) {
  state.track = track;
  state.lastBox = chosenBox()?.box ?? state.lastBox;
  if (chosenTrack()) state.entry = state.sequence.tracks.indexOf(chosenTrack());
}

async function goToEntry(index) {
  const entries = state.audit ?? state.sequence.tracks;
  if (!entries.length) return;
  state.entry = clamp(index, 0, entries.length - 1);
  const entry = entries[state.entry];
  Object.assign(state, { track: entry.track ?? null, zoom: null });
  await show(entry.sequence ?? state.sequence.name, entry.frame ?? entry.look_at);
}

function stepBy(count) {
  const { frames, name } = state.sequence;
  return show(name, frames[clamp(frames.indexOf(state.frame.frame) + count, 0, frames.length - 1)]);
}

async function send(edit) {
  const { name } = state.sequence;
  const { frame } = state.frame;
  const answer = await request("edit", { sequence: name }, { frame, track: state.track, ...edit }).catch(async (error) => {
    await show(name, frame, true);
    throw error;
  });
  state.audit = answer.audit;
  await show(answer.sequence, answer.frame, true);
  if (state.audit) state.entry = state.audit.findIndex((each) => each.sequence === answer.sequence && each.frame === answer.frame);
  say(edit.action === "undo" ? "Undone" : "Saved");
}

// A track that is dealt with leaves its place in the list to the next.
async function settle(action, wholeTrack) {
  const { entry } = state;
  await send({ action, whole_track: wholeTrack });
  if (wholeTrack && state.sequence.tracks[entry]?.checked === false) await goToEntry(entry);
}

async function acceptFrame() {
  await send({ action: "accept_frame" });
  if (!state.audit) return stepBy(1);
  const next = state.audit.findIndex((sample) => !sample.done);
  return next < 0 ? say("The audit is complete. Stop evmill with Ctrl+C, and build.") : goToEntry(next);
}

async function reclass(label, wholeTrack) {
  if (label === undefined) return;
  state.label = label;
  if (state.draft?.action === "draw") state.draft.label = label;
  if (state.draft || state.track === null) say(`New boxes are ${label}`);
  else await send({ action: "reclass", label, whole_track: wholeTrack });
}

function startDrawing(continuesTrack) {
  const [x, y, w, h] = state.zoom ?? [0, 0, ...state.sequence.size];
  const track = continuesTrack ? chosenTrack() : null;
  if (continuesTrack && !track) throw new Error("Choose a track first.");
  const box = track ? state.lastBox : [x + 0.45 * w, y + 0.4 * h, w / 10, h / 5];
  state.draft = { action: "draw", track: track?.track ?? null, label: track?.label ?? state.label, box };
  say("Place the box with the arrows, and press Enter");
}

async function finishDraft(wholeTrack) {
  const { draft } = state;
  const known = state.frame.boxes.map((shown) => shown.track);
  const box = draft.box.map((value) => Math.round(100 * value) / 100);
  await send({ ...draft, box, whole_track: wholeTrack && draft.action === "move" });
  choose(state.frame.boxes.find((shown) => !known.includes(shown.track))?.track ?? state.track);
}

async function join() {
  const first = state.joining;
  if (state.track === null) throw new Error("Choose a box first.");
  if (first === null || first === state.track) {
    state.joining = state.track;
    return say(`Choose the track that ${state.track} goes on as, and press j again`);
  }
  state.joining = null;
  await send({ action: "join", track: first, other: state.track });
  choose(first);
}

function needBox() {
  if (!chosenBox()) throw new Error("Choose a box first.");
  return chosenBox();
}

function toggleZoom() {
  const [x, y, w, h] = state.zoom ? [] : needBox().box;
  const side = 4 * Math.max(w, h);
  state.zoom = state.zoom ? null : [x + (w - side) / 2, y + (h - side) / 2, side, side];
}

function chooseNext(count) {
  const { boxes } = state.frame;
  const at = boxes.indexOf(chosenBox());
  if (boxes.length) choose(boxes.at(at < 0 ? Math.min(count, 0) : (at + count) % boxes.length).track);
}

const KEYS = {
  arrowleft: (shift) => stepBy(shift ? -10 : -1),
  arrowright: (shift) => stepBy(shift ? 10 : 1),
  arrowup: () => goToEntry(state.entry - 1),
  arrowdown: () => goToEntry(state.entry + 1),
  home: () => show(state.sequence.name, chosenTrack()?.first),
  end: () => show(state.sequence.name, chosenTrack()?.last ?? state.sequence.frames.at(-1)),
  f: () => show(state.sequence.name, state.sequence.flagged.find((frame) => frame > state.frame.frame) ?? state.frame.frame),
  tab: (shift) => chooseNext(shift ? -1 : 1),
  escape: () => Object.assign(state, { track: null, joining: null, zoom: null }),
  enter: acceptFrame,
  a: (shift) => settle("accept", shift),
  x: (shift) => settle("delete", shift),
  delete: (shift) => settle("delete", shift),
  c: (shift) => reclass(state.classes[(state.classes.indexOf(needBox().label) + 1) % state.classes.length], shift),
  m: (shift) => send({ action: "moving", moving: needBox().moving === false, whole_track: shift }),
  e: () => {
    state.draft = { action: "move", box: needBox().box };
    say("Move the box with the arrows, and press Enter");
  },
  n: startDrawing,
  s: () => send({ action: "split" }),
  j: join,
  u: () => send({ action: "undo" }),
  z: toggleZoom,
  h: () => (state.hidden = !state.hidden),
};
const ARROWS = { arrowleft: [-1, 0], arrowright: [1, 0], arrowup: [0, -1], arrowdown: [0, 1] };

function draftKey(key, shift, isHeld) {
  if (key === "enter") return finishDraft(shift);
  if (key === "escape") state.draft = null;
  if (!(key in ARROWS)) return;
  const [x, y, w, h] = state.draft.box;
  const [dx, dy] = ARROWS[key].map((sign) => sign * (isHeld ? Math.max(state.sequence.size[0] / 200, 1) : 1));
  state.draft.box = shift ? [x, y, Math.max(w + dx, 1), Math.max(h + dy, 1)] : [x + dx, y + dy, w, h];
}

document.addEventListener("keydown", (event) => {
  const isUndo = (event.ctrlKey || event.metaKey) && event.key === "z";
  const key = isUndo ? "u" : event.key.toLowerCase();
  const digit = /^Digit([1-9])$/.exec(event.code)?.[1];
  if (!isUndo && (event.ctrlKey || event.metaKey || event.altKey)) return;
  if (!digit && !Object.hasOwn(KEYS, key)) return;
  event.preventDefault();
  // A key that is held down must not accept frames that nobody saw, or run on after it is let go.
  if (event.repeat && (waiting > 1 || !(key in ARROWS))) return;
  inTurn(() => {
    if (digit) return reclass(state.classes[digit - 1], event.shiftKey);
    return state.draft ? draftKey(key, event.shiftKey, event.repeat) : KEYS[key](event.shiftKey);
  });
});

function pixelAt(event) {
  const { scale, left, top } = viewOf(state);
  return [(event.offsetX - left) / scale - 0.5, (event.offsetY - top) / scale - 0.5];
}

// The draft for a drag from here, as a function of where the pointer is.
function dragFrom([px, py], drawsOver) {
  const grip = 8 / viewOf(state).scale;
  if (!state.draft && !drawsOver) {
    const [x, y, w, h] = chosenBox()?.box ?? [];
    if (Math.hypot(px - x - w, py - y - h) < grip) {
      return ([qx, qy]) => ({ action: "move", box: [x, y, Math.max(qx - x, 1), Math.max(qy - y, 1)] });
    }
    const under = state.frame.boxes.filter(({ box }) => px >= box[0] && py >= box[1] && px <= box[0] + box[2] && py <= box[1] + box[3]);
    const [smallest] = under.sort((a, b) => a.box[2] * a.box[3] - b.box[2] * b.box[3]);
    choose(smallest?.track ?? null);
    if (smallest) {
      const [left, top, ...sides] = smallest.box;
      return ([qx, qy]) => ({ action: "move", box: [left + qx - px, top + qy - py, ...sides] });
    }
  }
  const edit = state.draft ?? { action: "draw", track: null, label: state.label };
  const side = (from, to) => Math.max(Math.abs(to - from), 1);
  return ([qx, qy]) => ({ ...edit, box: [Math.min(px, qx), Math.min(py, qy), side(px, qx), side(py, qy)] });
}

let drag = null;
element("picture").addEventListener("pointerdown", (event) => {
  if (waiting || event.button || !state.picture) return;
  event.target.setPointerCapture(event.pointerId);
  drag = { x: event.clientX, y: event.clientY, hasMoved: false, draftAt: dragFrom(pixelAt(event), event.ctrlKey) };
  draw(state);
});
element("picture").addEventListener("pointermove", (event) => {
  if (!drag) return;
  drag.hasMoved ||= Math.hypot(event.clientX - drag.x, event.clientY - drag.y) > 4;
  if (drag.hasMoved) state.draft = drag.draftAt(pixelAt(event));
  draw(state);
});
element("picture").addEventListener("pointerup", (event) => {
  if (drag?.hasMoved) inTurn(() => state.draft && finishDraft(event.shiftKey));
  drag = null;
});
element("timeline").addEventListener("click", (event) => {
  const { frames, name } = state.sequence;
  const wanted = frames[0] + Math.floor(((frames.at(-1) - frames[0] + 1) * event.offsetX) / event.target.clientWidth);
  inTurn(() => show(name, frames.find((frame) => frame >= wanted)));
});
element("list").addEventListener("click", ({ target }) => {
  if (target.dataset.entry) inTurn(() => goToEntry(Number(target.dataset.entry)));
});
element("sequence").addEventListener("change", ({ target }) => {
  const name = target.value;
  target.blur();
  inTurn(() => show(name).then(() => goToEntry(0)));
});
window.addEventListener("resize", () => inTurn(() => {}));

inTurn(async () => {
  const { sequences, first, classes, audit } = await request("overview");
  Object.assign(state, { classes, audit, label: classes[0] });
  element("sequence").replaceChildren(...sequences.map((name) => new Option(name, name)));
  element("sequence").disabled = audit !== null;
  element("classes").textContent = classes.map((name, index) => (index < 9 ? `${index + 1} ${name}` : name)).join(" · ");
  if (!audit) await show(first);
  await goToEntry(audit?.findIndex((sample) => !sample.done) ?? 0);
  if (audit) say("Mend every box, draw what is missing, then press Enter");
});
