// What each key does. The page's buttons press keys too.

import * as edit from "./editing.js";
import * as go from "./navigation.js";
import { choose, chosenBox, say, state } from "./state.js";
import { inTurn, isBusy } from "./turns.js";
import { zoomTo } from "./viewport.js";

// Nobody judges a picture faster, so a quicker key was meant for the one before, or is a key's second bounce.
const LOOK_MS = 300;
const JUDGING = new Set(["enter", "a", "x", "delete"]);
const ARROWS = {
  arrowleft: [-1, 0],
  arrowright: [1, 0],
  arrowup: [0, -1],
  arrowdown: [0, 1],
};

const LOOKING = {
  " ": () => go.setPlaying(!state.isPlaying),
  v: () => go.showKind(),
  b: () => {
    state.isSideBySide = !state.isSideBySide;
    return go.showAgain();
  },
  z: () => (state.zoom ? (state.zoom = null) : zoomTo(state.draft?.box ?? edit.needBox().box)),
  h: () => (state.hidesBoxes = !state.hidesBoxes),
  arrowleft: (shift) => go.stepBy(shift ? -10 : -1),
  arrowright: (shift) => go.stepBy(shift ? 10 : 1),
};

const WITHOUT_DRAFT = {
  ...LOOKING,
  arrowup: () => go.goToEntry(state.entry - 1),
  arrowdown: () => go.goToEntry(state.entry + 1),
  home: () => go.goToEnd("first"),
  end: () => go.goToEnd("last"),
  f: go.goToFlag,
  tab: (shift) => chooseNext(shift ? -1 : 1),
  escape: () => Object.assign(state, { track: null, joining: null, zoom: null }),
  enter: edit.acceptFrame,
  a: edit.accept,
  x: edit.remove,
  delete: edit.remove,
  c: (shift) => edit.setClass(nextClass(edit.needBox().label), shift),
  m: (shift) =>
    edit.send({
      action: "moving",
      moving: edit.needBox().moving === false,
      whole_track: shift,
    }),
  e: () => {
    state.draft = edit.moveDraft();
    edit.describeDraft();
  },
  n: edit.startDrawing,
  t: edit.follow,
  s: () => edit.send({ action: "split" }),
  j: edit.join,
  u: () => edit.send({ action: "undo" }, "Undone"),
};

const WITH_DRAFT = {
  ...LOOKING,
  enter: edit.saveDraft,
  escape: go.discardDraft,
  t: edit.follow,
  c: () => edit.setClass(nextClass(state.draft.label)),
};

const nextClass = (label) => state.classes[(state.classes.indexOf(label) + 1) % state.classes.length];

function chooseNext(count) {
  const { boxes } = state.frame;
  const at = boxes.indexOf(chosenBox());
  if (boxes.length) {
    choose(
      boxes.at(at < 0 ? Math.min(count, 0) : (at + count) % boxes.length).track,
    );
  }
}

function nudgeDraft(key, resizes, isHeld) {
  const [x, y, w, h] = state.draft.box;
  const step = isHeld ? Math.max(state.sequence.size[0] / 200, 1) : 1;
  const [dx, dy] = ARROWS[key].map((sign) => sign * step);
  state.draft.box = resizes ? [x, y, Math.max(w + dx, 2), Math.max(h + dy, 2)] : [x + dx, y + dy, w, h];
}

async function draftKey(key, shift, isHeld) {
  if (key in ARROWS && !state.draft.path) return nudgeDraft(key, shift, isHeld);
  if (key === "x" && state.draft.path) return edit.endPathHere();
  if (!(key in WITH_DRAFT)) return edit.describeDraft();
  await WITH_DRAFT[key](shift);
  if (state.draft) edit.describeDraft();
}

let lastJudged = { key: null, at: 0 };

function isTooQuick(key, at) {
  if (!JUDGING.has(key)) return false;
  if (at < state.shownAt + LOOK_MS && !state.draft) return true;
  const isSecond = key === lastJudged.key && at < lastJudged.at + LOOK_MS;
  lastJudged = { key, at };
  return isSecond;
}

export function press(key, shift = false, isHeld = false) {
  const at = performance.now();
  inTurn(() => {
    if (state.isPlaying) return go.setPlaying(false);
    if (isTooQuick(key, at)) {
      return say(
        "That key came before you could see this, and did nothing.",
        true,
      );
    }
    if (/^[1-9]$/.test(key)) {
      return edit.setClass(state.classes[key - 1], shift);
    }
    return state.draft ? draftKey(key, shift, isHeld) : WITHOUT_DRAFT[key](shift);
  });
}

document.addEventListener("keydown", (event) => {
  const isUndo = (event.ctrlKey || event.metaKey) && event.key === "z";
  if (!isUndo && (event.ctrlKey || event.metaKey || event.altKey)) return;
  const digit = /^(?:Digit|Numpad)([1-9])$/.exec(event.code)?.[1];
  const key = isUndo ? "u" : digit ?? event.key.toLowerCase();
  if (!digit && !Object.hasOwn(WITHOUT_DRAFT, key)) return;
  event.preventDefault();
  // A key that is held down must not accept frames that nobody saw, or run on after it is let go.
  if (!event.repeat || (key in ARROWS && !isBusy())) {
    press(key, event.shiftKey, event.repeat);
  }
});
