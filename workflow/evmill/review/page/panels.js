// Paints all around the picture: the header, the flags, the classes, the list and the timeline.
// Names and classes go in as text alone.

import { penOf } from "./picture.js";
import { chosenBox, chosenTrack, element, entries, frameRow, isDone, state } from "./state.js";

const MOST_LISTED = 200;

export function paintPanels() {
  paintHeader();
  paintFlags();
  paintClasses();
  paintList();
  paintTimeline();
}

/** Replaces an element's children, unless they would be the same. Each item has a text, and maybe data and classes. */
function fill(id, tag, items) {
  const parent = element(id);
  const content = JSON.stringify(items);
  if (parent.content === content) return false;
  parent.content = content;
  parent.replaceChildren(
    ...items.map(({ text, data, isPressed, classes = "" }) => {
      const child = Object.assign(document.createElement(tag), {
        textContent: text,
        className: classes,
      });
      Object.assign(child.dataset, data);
      if (isPressed) child.setAttribute("aria-pressed", true);
      return child;
    }),
  );
  return true;
}

function paintHeader() {
  const { frames, name, kinds, unfit } = state.sequence;
  const { frame, accepted, labelled } = state.frame;
  const verdict = accepted ? ", accepted" : labelled ? "" : ", not labelled";
  const shownKind = kinds.includes(state.kind) ? state.kind : kinds[0];
  element("sequence").value = name;
  element("place").textContent = `Frame ${frame} (${frameRow() + 1} of ${frames.length})${verdict}`;
  fill(
    "kinds",
    "button",
    kinds.map((kind) => ({
      text: kind,
      data: { kind },
      isPressed: kind === shownKind,
    })),
  );
  element("both").hidden = kinds.length < 2;
  element("both").setAttribute("aria-pressed", state.isSideBySide);
  element("play").textContent = state.isPlaying ? "Stop" : "Play";
  element("unfit").textContent = unfit.length ? `Corrections that fit no frame: ${unfit.slice(0, 3).join("; ")}` : "";
}

function paintFlags() {
  fill(
    "flags",
    "button",
    state.frame.flags.map(({ text }, flag) => ({ text, data: { flag } })),
  );
}

function paintClasses() {
  const { draft, classes } = state;
  const chosen = chosenBox() ?? chosenTrack();
  const label = draft?.label ?? chosen?.label ?? state.label;
  const subject = draft ? "this box" : chosen ? `track ${state.track}` : "the next new box";
  element("class-heading").textContent = `Class of ${subject}`;
  element("draft").hidden = !draft;
  element("follow").hidden = draft?.track !== null || state.audit !== null;
  const button = (name, number) => {
    const text = number < 9 ? `${number + 1} ${name}` : name;
    return { text, data: { label: name }, isPressed: name === label };
  };
  fill("classes", "button", classes.map(button));
}

function entryText(entry) {
  if (state.audit) return `${entry.sequence}, frame ${entry.frame}`;
  const progress = entry.checked && !isDone(entry) ? `, ${entry.checked} of ${entry.boxes} checked` : "";
  return `${entry.track} ${entry.label}: ${entry.why}${progress}`;
}

function paintList() {
  const all = entries();
  const title = state.audit ? "Audit" : "Tracks, doubtful first";
  element("heading").textContent = `${title}: ${all.filter(isDone).length} of ${all.length} done`;
  const first = Math.max(state.entry - MOST_LISTED / 2, 0);
  const items = all.slice(first, first + MOST_LISTED).map((entry, offset) => ({
    text: entryText(entry),
    data: { entry: first + offset },
    classes: `${isDone(entry) ? "done" : ""} ${first + offset === state.entry ? "current" : ""}`,
  }));
  if (fill("list", "li", items)) {
    element("list").querySelector(".current")?.scrollIntoView({
      block: "nearest",
    });
  }
}

// From the top: flagged frames, the chosen or followed track, accepted frames.
function paintTimeline() {
  const pen = penOf("timeline");
  const { frames, flagged, accepted } = state.sequence;
  const step = element("timeline").clientWidth /
    (frames.at(-1) - frames[0] + 1);
  const bar = (first, last, top, height, colour) => {
    pen.fillStyle = colour;
    pen.fillRect(
      (first - frames[0]) * step,
      top,
      Math.max((last - first + 1) * step, 2),
      height,
    );
  };
  bar(frames[0], frames.at(-1), 2, 22, "#2a2e36");
  for (const frame of flagged) bar(frame, frame, 2, 6, "#e8a33d");
  for (const frame of accepted) bar(frame, frame, 18, 6, "#7ddc8c");
  for (const frame of Object.keys(state.draft?.path ?? {})) {
    bar(frame, frame, 10, 6, "yellow");
  }
  if (chosenTrack()) {
    bar(chosenTrack().first, chosenTrack().last, 10, 6, "#6aa9ff");
  }
  bar(state.frame.frame, state.frame.frame, 0, 26, "#fffa");
}
