// The mouse on the picture: choosing, moving, resizing and drawing boxes, and zooming and panning.

import { describeDraft, moveDraft, newDraft, saveDraft } from "./editing.js";
import { paintPicture } from "./picture.js";
import { choose, chosenBox, draftBox, element, state } from "./state.js";
import { inTurn, isBusy } from "./turns.js";
import { panBy, viewAt, zoomAround } from "./viewport.js";

// In points of the screen.
const GRIP = 6;
const LEAST_DRAG = 4;

const canvas = element("picture");
let drag = null;

/** Tells which sides of a box a pixel holds: -1, 0 or 1 along each axis. Outside the box it gives null. */
function gripOf(box, pixel, reach) {
  const sides = [0, 1].map((axis) => {
    const [start, length] = [box[axis], box[axis + 2]];
    const offset = pixel[axis] - start;
    const inner = Math.min(reach, length / 4); // a small box keeps a middle to be moved by
    if (offset < -reach || offset > length + reach) return null;
    return offset < inner ? -1 : offset > length - inner ? 1 : 0;
  });
  return sides.includes(null) ? null : sides;
}

/** Gives a box whose held sides have moved. With none held, the whole box moves. */
function dragged(box, grip, shift) {
  const movesWhole = grip.every((side) => side === 0);
  const [[x, w], [y, h]] = [0, 1].map((axis) => {
    const start = box[axis] + (movesWhole || grip[axis] < 0 ? shift[axis] : 0);
    const end = box[axis] + box[axis + 2] +
      (movesWhole || grip[axis] > 0 ? shift[axis] : 0);
    return [Math.min(start, end), Math.max(Math.abs(end - start), 0.01)];
  });
  return [x, y, w, h];
}

/** Gives what lies under a pixel: the draft, else an edge of the chosen box, else the smallest box. */
function targetAt(pixel, reach) {
  if (state.draft) {
    const grip = state.draft.frame === state.frame.frame &&
      gripOf(draftBox(), pixel, reach);
    return grip ? { grip } : null;
  }
  const boxes = state.hidesBoxes ? [] : state.frame.boxes;
  const held = boxes.map((shown) => ({
    shown,
    grip: gripOf(shown.box, pixel, reach),
  })).filter(({ grip }) => grip);
  const area = ({ shown }) => shown.box[2] * shown.box[3];
  const edge = held.find(({ shown, grip }) => shown === chosenBox() && grip.some(Boolean));
  return edge ?? held.sort((a, b) => area(a) - area(b))[0] ?? null;
}

function cursorOf(target) {
  if (!target) return "";
  const [x, y] = target.grip;
  return x || y ? `${["n", "", "s"][y + 1]}${["w", "", "e"][x + 1]}-resize` : "move";
}

function startDrag(event) {
  const view = viewAt(event);
  const start = view.pixelAt(event);
  const target = event.ctrlKey || event.metaKey ? null : targetAt(start, GRIP / view.scale);
  if (state.draft?.path && !target) return null;
  if (target?.shown) {
    choose(target.shown.track);
    return {
      view,
      start,
      grip: target.grip,
      draft: moveDraft(),
      savesAtOnce: true,
    };
  }
  if (target) return { view, start, grip: target.grip, draft: state.draft };
  if (!state.draft) choose(null);
  return {
    view,
    start,
    grip: [1, 1],
    draft: { ...(state.draft ?? newDraft()), box: [...start, 0, 0] },
  };
}

canvas.addEventListener("pointerdown", (event) => {
  if (!state.frame || (event.button === 0 && (isBusy() || state.isPlaying))) {
    return;
  }
  event.preventDefault();
  canvas.setPointerCapture(event.pointerId);
  drag = event.button === 0 && !event.altKey ? startDrag(event) : { pans: true, view: viewAt(event) };
  if (drag) Object.assign(drag, { x: event.clientX, y: event.clientY });
  paintPicture();
});

canvas.addEventListener("pointermove", (event) => {
  if (!state.frame) return;
  if (!drag) {
    const view = viewAt(event);
    const target = targetAt(view.pixelAt(event), GRIP / view.scale);
    canvas.style.cursor = cursorOf(target);
    state.hovered = target?.shown?.track ?? null;
  } else if (drag.pans) {
    panBy(
      (drag.x - event.clientX) / drag.view.scale,
      (drag.y - event.clientY) / drag.view.scale,
    );
    Object.assign(drag, { x: event.clientX, y: event.clientY });
  } else if (
    (drag.hasMoved ||= Math.hypot(event.clientX - drag.x, event.clientY - drag.y) > LEAST_DRAG)
  ) {
    const shift = drag.view.pixelAt(event).map((value, axis) => value - drag.start[axis]);
    state.draft = {
      ...drag.draft,
      box: dragged(drag.draft.box, drag.grip, shift),
    };
  }
  paintPicture();
});

canvas.addEventListener("pointerup", (event) => {
  const { hasMoved, savesAtOnce } = drag ?? {};
  drag = null;
  inTurn(() => {
    if (!hasMoved || !state.draft) return;
    return savesAtOnce ? saveDraft(event.shiftKey).finally(() => (state.draft = null)) : describeDraft();
  });
});

canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  if (!state.frame || drag) return;
  zoomAround(viewAt(event).pixelAt(event), event.deltaY > 0 ? 1.2 : 1 / 1.2);
  paintPicture();
}, { passive: false });

canvas.addEventListener("contextmenu", (event) => event.preventDefault());

export const isDragging = () => drag !== null;
