// All that the page shows. A box is [left, top, width, height] in raw pixels, whose centres lie on integers.

export const state = {
  classes: [],
  audit: null, // the drawn samples, in an audit
  sequence: null,
  frame: null,
  pictures: [], // one for each pane
  kind: null, // of the first pane's picture
  isSideBySide: false,
  isPlaying: false,
  playedAt: 0, // when playback last stepped
  hidesBoxes: false,
  zoom: null, // the box that fills a pane
  entry: 0, // of the list
  track: null, // the chosen one
  lastBox: null, // where it was last seen
  seen: new Set(), // the frames in which it was on show
  hovered: null, // the track under the pointer
  label: null, // of the next new box
  joining: null, // the first of two tracks to join
  draft: null, // an edit that is not saved yet; a followed object has its boxes by frame in `path`
  shownAt: 0, // when this frame appeared
};

export const element = (id) => document.getElementById(id);
export const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
export const chosenBox = () => state.frame.boxes.find((shown) => shown.track === state.track);
export const chosenTrack = () => state.sequence.tracks.find((each) => each.track === state.track);
export const entries = () => state.audit ?? state.sequence.tracks;
export const isDone = (entry) => entry.done ?? entry.checked === entry.boxes;
export const frameRow = () => state.sequence.frames.indexOf(state.frame.frame);

/** Gives the draft's box in the frame on show, if it has one there. */
export function draftBox() {
  const { draft, frame } = state;
  return draft?.frame === frame.frame ? draft.box : draft?.path?.[frame.frame]?.[0];
}

export function choose(track) {
  if (track !== state.track) state.seen = new Set();
  state.track = track;
  state.lastBox = chosenBox()?.box ?? state.lastBox;
  if (chosenTrack()) state.entry = state.sequence.tracks.indexOf(chosenTrack());
}

/** Sets the status line. */
export function say(text, isFault = false) {
  element("message").textContent = text;
  element("message").classList.toggle("fault", isFault);
}
