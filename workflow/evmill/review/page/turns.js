// Does one thing at a time and in order, and paints the page after each.

import { paintPicture } from "./picture.js";
import { paintPanels } from "./panels.js";
import { say, state } from "./state.js";

let queue = Promise.resolve();
let waiting = 0;

export const isBusy = () => waiting > 0;

export function inTurn(work) {
  waiting += 1;
  document.body.dataset.busy = true;
  queue = queue
    .then(work)
    .catch((error) => say(error.message, true))
    .then(paint)
    .catch((error) => say(error.message, true))
    .finally(() => {
      waiting -= 1;
      document.body.dataset.busy = isBusy();
    });
  return queue;
}

function paint() {
  if (!state.frame) return;
  if (!state.hidesBoxes) state.seen.add(state.frame.frame);
  paintPicture();
  paintPanels();
}
