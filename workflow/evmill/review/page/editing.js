// The edits. Each names the state that the page showed, and evmill refuses it if the disk has another.

import { goToEntry, show, showAgain, stepBy } from "./navigation.js";
import { NoAnswer, post } from "./server.js";
import { choose, chosenBox, chosenTrack, isDone, say, state } from "./state.js";
import { zoomedPart } from "./viewport.js";

/** Sends an edit. If it is refused, the page shows the boxes as they are. */
async function ask(edit) {
  const { name, revision } = state.sequence;
  try {
    return await post(name, {
      frame: state.frame.frame,
      track: state.track,
      revision,
      ...edit,
    });
  } catch (error) {
    if (!(error instanceof NoAnswer)) await showAgain();
    throw error;
  }
}

export async function send(edit, done = "Saved") {
  const answer = await ask(edit);
  state.draft = null;
  state.audit = answer.audit;
  if (
    answer.sequence === state.sequence.name &&
    answer.previous === state.sequence.revision
  ) takeOver(answer);
  await show(answer.sequence, answer.frame);
  say(done);
  return answer;
}

/** Brings the lists up to an edit. Tracks keep their places, so that the arrows go on from there. */
function takeOver({ revision, changed, tracks, accepted }) {
  const { sequence } = state;
  const fresh = new Map(tracks.map((each) => [each.track, each]));
  const known = new Set(sequence.tracks.map((each) => each.track));
  const kept = sequence.tracks.filter((each) => fresh.has(each.track) || !changed.includes(each.track));
  sequence.tracks = kept.map((each) => fresh.get(each.track) ?? each);
  sequence.tracks.splice(
    state.entry + 1,
    0,
    ...tracks.filter((each) => !known.has(each.track)),
  );
  sequence.accepted = sequence.accepted.filter((frame) => !(frame in accepted));
  sequence.accepted.push(
    ...Object.keys(accepted).filter((frame) => accepted[frame]).map(Number),
  );
  sequence.revision = revision;
}

export function needBox() {
  if (!chosenBox()) throw new Error("Choose a box first.");
  return chosenBox();
}

export async function remove(wholeTrack) {
  const { entry, track } = state;
  await send({ action: "delete", whole_track: wholeTrack });
  if (wholeTrack) await goToEntry(entry);
  say(
    `Saved: ${wholeTrack ? "track" : "one box of track"} ${track} is deleted.`,
  );
}

export async function accept(wholeTrack) {
  await send({
    action: "accept",
    whole_track: wholeTrack,
    seen: [...state.seen],
  });
  const track = chosenTrack();
  if (!wholeTrack) return;
  if (isDone(track)) await goToEntry(state.entry + 1);
  const hint = isDone(track) ? "" : " Play or step through the others first.";
  say(
    `Saved: ${track.checked} of the ${track.boxes} boxes of track ${track.track} are checked.${hint}`,
  );
}

export async function acceptFrame() {
  const { frame } = state.frame;
  if (state.hidesBoxes) throw new Error("Show the boxes first, with h.");
  await send({ action: "accept_frame" });
  const next = state.audit?.findIndex((sample) => !sample.done);
  if (next === -1) {
    return say("The audit is complete. Stop evmill with Ctrl+C, and build.");
  }
  await (state.audit ? goToEntry(next) : stepBy(1));
  say(`Saved: frame ${frame} is accepted.`);
}

/** Sets the class of the box being drawn, or else of the chosen one, or else of the next new one. */
export async function setClass(label, wholeTrack) {
  if (label === undefined) return;
  if (state.draft && state.draft.track !== null) {
    throw new Error("Save or discard this box first.");
  }
  if (state.draft || state.track === null) {
    state.label = label;
    if (!state.draft) return say(`New boxes are ${label}.`);
    state.draft.label = label;
    return describeDraft();
  }
  await send({ action: "reclass", label, whole_track: wholeTrack });
}

export function describeDraft() {
  const { action, label, path, track } = state.draft;
  if (path) {
    const count = Object.keys(path).length;
    return say(
      `Not saved yet: a ${label} in ${count + 1} frames. Step or play, x ends it here, and Enter saves.`,
    );
  }
  if (action === "move" || track !== null) {
    return say("Not saved yet. Drag the box or use the arrows; Enter saves.");
  }
  say(
    `Not saved yet: a new ${label}. A digit sets its class, Enter saves${state.audit ? "" : ", and t follows it"}.`,
  );
}

export function newDraft(box) {
  return {
    action: "draw",
    frame: state.frame.frame,
    track: null,
    label: state.label,
    box,
  };
}

export function moveDraft() {
  const { track, label, box } = needBox();
  return { action: "move", frame: state.frame.frame, track, label, box };
}

export function startDrawing(carriesTrackOn) {
  const [x, y, w, h] = zoomedPart();
  const draft = newDraft([x + 0.45 * w, y + 0.4 * h, w / 10, h / 5]);
  if (carriesTrackOn) {
    const track = chosenTrack();
    if (!track || !state.lastBox) throw new Error("Choose a track first.");
    if (chosenBox()) {
      throw new Error("Step to a frame where the track has no box first.");
    }
    Object.assign(draft, {
      track: track.track,
      label: track.label,
      box: state.lastBox,
    });
  } else {
    choose(null);
  }
  state.draft = draft;
  describeDraft();
}

export async function saveDraft(wholeTrack) {
  const { draft } = state;
  const edit = {
    ...draft,
    seen: [...state.seen],
    whole_track: wholeTrack && draft.action === "move",
  };
  const known = new Set(
    [...state.frame.boxes, ...state.sequence.tracks].map((each) => each.track),
  );
  const { changed } = await send(edit);
  if (draft.track === null) {
    choose(changed.find((track) => !known.has(track)) ?? null);
  }
}

export async function follow() {
  const { draft } = state;
  if (draft?.track !== null) throw new Error("Draw the missed object first.");
  say("Following…");
  draft.path = (await ask({ action: "follow", frame: draft.frame, box: draft.box })).path;
  state.seen = new Set();
  describeDraft();
}

/** Drops a followed object's boxes from the frame on show on, away from where it was drawn. */
export function endPathHere() {
  const { path, frame: start } = state.draft;
  const here = state.frame.frame;
  for (const frame of Object.keys(path)) {
    if (here !== start && (here > start ? frame >= here : frame <= here)) {
      delete path[frame];
    }
  }
  describeDraft();
}

export async function join() {
  const first = state.joining;
  if (state.track === null) throw new Error("Choose a box first.");
  if (first === null || first === state.track) {
    state.joining = state.track;
    return say(
      `Choose the track that ${state.track} goes on as, and press j again.`,
    );
  }
  state.joining = null;
  await send({ action: "join", track: first, other: state.track });
  choose(first);
}
