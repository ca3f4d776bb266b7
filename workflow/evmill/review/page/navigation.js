// Moves between sequences, frames and pictures, and keeps the page as the disk is.

import { get, picture } from "./server.js";
import { choose, chosenTrack, clamp, entries, frameRow, say, state } from "./state.js";
import { inTurn } from "./turns.js";

/** Gives the kinds of picture in the panes. The second shows the events, or else what the first does not. */
export function paneKinds(sequence = state.sequence) {
  const first = sequence.kinds.includes(state.kind) ? state.kind : sequence.kinds[0];
  const others = sequence.kinds.filter((kind) => kind !== first);
  return state.isSideBySide && others.length ? [first, others[0]] : [first];
}

async function loadSequence(name) {
  return {
    ...(await get("sequence", { sequence: name })),
    loadedAt: performance.now(),
  };
}

/** Shows a frame. The state changes only once all has arrived, so boxes never lie on another frame's picture. */
export async function show(name, wanted, mustReload = false) {
  const isSame = state.sequence?.name === name;
  const sequence = isSame && !mustReload ? state.sequence : await loadSequence(name);
  const number = sequence.frames.find((frame) => frame >= (wanted ?? 0)) ??
    sequence.frames.at(-1);
  const kinds = paneKinds(sequence);
  const [frame, ...pictures] = await Promise.all([
    get("frame", { sequence: name, frame: number }),
    ...kinds.map((kind) => picture(sequence, number, kind)),
  ]);
  if (frame.revision !== sequence.revision) return show(name, number, true);

  const isElsewhere = !isSame || number !== state.frame.frame;
  const isChanged = sequence !== state.sequence &&
    sequence.revision !== state.sequence?.revision;
  if (isElsewhere || isChanged) {
    state.shownAt = performance.now();
    say(
      isSame && isChanged ? "The boxes were changed elsewhere, and are shown as they are now." : "",
    );
  }
  if (state.draft && (!isSame || (isElsewhere && !state.draft.path))) {
    discardDraft();
  }
  if (!isSame) {
    Object.assign(state, {
      track: null,
      lastBox: null,
      joining: null,
      zoom: null,
    });
  }
  if (sequence !== state.sequence) state.audit = sequence.audit;
  state.label ??= sequence.usual_class ?? state.classes[0];
  Object.assign(state, { sequence, frame, pictures });
  choose(state.track);
  if (state.audit) {
    state.entry = state.audit.findIndex((each) => each.sequence === name && each.frame === number);
  }
  if (!state.isPlaying) keepAddress();
  const next = sequence.frames[frameRow() + 1];
  if (next !== undefined) {
    kinds.forEach((kind) => picture(sequence, next, kind));
  }
}

export const showAgain = () => show(state.sequence.name, state.frame.frame);

export function discardDraft() {
  state.draft = null;
  say("The box was discarded, and not saved.", true);
}

let addressTimer;

// Browsers refuse a page that changes its address many times a second.
function keepAddress() {
  clearTimeout(addressTimer);
  const place = new URLSearchParams({
    sequence: state.sequence.name,
    frame: state.frame.frame,
  });
  addressTimer = setTimeout(
    () => history.replaceState(null, "", `#${place}`),
    100,
  );
}

export function showAddress(fallback) {
  const place = new URLSearchParams(location.hash.slice(1));
  return show(place.get("sequence") ?? fallback, Number(place.get("frame")));
}

export async function goToEntry(index) {
  if (!entries().length) return;
  const entry = entries()[clamp(index, 0, entries().length - 1)];
  state.zoom = null;
  await show(
    entry.sequence ?? state.sequence.name,
    entry.frame ?? entry.look_at,
  );
  if (entry.track !== state.track) state.shownAt = performance.now();
  choose(entry.track ?? null);
}

export function stepBy(count) {
  const { frames, name } = state.sequence;
  return show(name, frames[clamp(frameRow() + count, 0, frames.length - 1)]);
}

export function goToEnd(end) {
  const { frames, name } = state.sequence;
  return show(
    name,
    chosenTrack()?.[end] ?? frames.at(end === "first" ? 0 : -1),
  );
}

export function goToFlag() {
  const { flagged, accepted, name } = state.sequence;
  const next = flagged.find((frame) => frame > state.frame.frame && !accepted.includes(frame));
  return next === undefined ? say("No later frame is flagged.") : show(name, next);
}

export function showKind(kind) {
  const { kinds } = state.sequence;
  state.kind = kind ??
    kinds[(kinds.indexOf(paneKinds()[0]) + 1) % kinds.length];
  return showAgain();
}

let playTimer;

/** Starts or stops playback. It shows every frame, and at most at the recording's speed. */
export function setPlaying(isPlaying) {
  clearTimeout(playTimer);
  state.isPlaying = isPlaying && frameRow() < state.sequence.frames.length - 1;
  if (!state.isPlaying) return keepAddress();
  const times = state.sequence.times_ms;
  const due = state.playedAt +
    Math.min(times[frameRow() + 1] - times[frameRow()], 1000);
  playTimer = setTimeout(() => inTurn(playOn), due - performance.now());
}

async function playOn() {
  if (!state.isPlaying) return;
  state.playedAt = performance.now();
  try {
    await stepBy(1);
  } catch (error) {
    state.isPlaying = false;
    throw error;
  }
  setPlaying(state.isPlaying);
}
