// Starts the page, wires its controls, and watches for changes from other tabs and from builds.

import { setClass } from "./editing.js";
import { press } from "./keys.js";
import { goToEntry, show, showAddress, showAgain, showKind } from "./navigation.js";
import { isDragging } from "./pointer.js";
import { get } from "./server.js";
import { element, say, state } from "./state.js";
import { inTurn, isBusy } from "./turns.js";
import { zoomTo } from "./viewport.js";

const WATCH_MS = 1000;
let shownPlace = 0;

function zoomToFlag({ places }) {
  shownPlace += 1;
  if (places.length) zoomTo(places[shownPlace % places.length]);
}

document.addEventListener("click", ({ target, shiftKey }) => {
  const { key, kind, label, entry, flag } = target.dataset ?? {};
  if (target.tagName === "BUTTON") target.blur(); // or Enter and Space would press it again
  if (key) press(key, shiftKey);
  if (kind) inTurn(() => showKind(kind));
  if (label) inTurn(() => setClass(label, shiftKey));
  if (entry) inTurn(() => goToEntry(Number(entry)));
  if (flag) inTurn(() => zoomToFlag(state.frame.flags[flag]));
});

element("timeline").addEventListener("click", ({ offsetX, target }) => {
  const { frames, name } = state.sequence;
  const wanted = frames[0] +
    Math.floor(
      ((frames.at(-1) - frames[0] + 1) * offsetX) / target.clientWidth,
    );
  inTurn(() => show(name, wanted));
});

element("sequence").addEventListener("change", ({ target }) => {
  const name = target.value;
  target.blur();
  inTurn(() => show(name).then(() => goToEntry(0)));
});

addEventListener("resize", () => inTurn(() => {}));
addEventListener(
  "hashchange",
  () => inTurn(() => showAddress(state.sequence.name)),
);

async function watch() {
  const { sequence } = state;
  try {
    if (sequence && !document.hidden && !isBusy()) {
      const { revision } = await get("revision", { sequence: sequence.name });
      if (revision !== sequence.revision && !isBusy() && !isDragging()) {
        await inTurn(showAgain);
      }
    }
  } catch (error) {
    say(error.message, true);
  }
  setTimeout(watch, WATCH_MS);
}

inTurn(async () => {
  const { sequences, first, classes, audit } = await get("overview");
  Object.assign(state, { classes, audit });
  element("sequence").replaceChildren(
    ...sequences.map((name) => new Option(name, name)),
  );
  element("sequence").disabled = audit !== null;
  if (location.hash) return showAddress(first);
  if (!audit) await show(first);
  await goToEntry(audit?.findIndex((sample) => !sample.done) ?? 0);
  if (audit) say("Mend every box, draw what is missing, and then press Enter.");
}).then(watch);
