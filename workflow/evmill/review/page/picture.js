// Paints the pictures, with their boxes, labels and flags.

import { draftBox, element, state } from "./state.js";
import { panes, viewIn, wholePicture } from "./viewport.js";

const LABEL_HEIGHT = 15;
const FLAG_COLOUR = "#ffb020";

/** Clears a canvas, and gives its context in points of the screen. */
export function penOf(id) {
  const canvas = element(id);
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  return pen;
}

export function paintPicture() {
  const pen = penOf("picture");
  panes().forEach((pane, number) => {
    const view = viewIn(pane);
    pen.save();
    pen.beginPath();
    pen.rect(...pane);
    pen.clip();
    pen.imageSmoothingEnabled = view.scale < 3;
    pen.drawImage(state.pictures[number], ...view.placed(wholePicture()));
    if (!state.hidesBoxes) paintMarks(pen, view, pane);
    pen.restore();
  });
}

function paintMarks(pen, { placed }, pane) {
  const outsideGrid = new Path2D();
  outsideGrid.rect(...placed(wholePicture()));
  outsideGrid.rect(...placed(state.sequence.grid));
  pen.fillStyle = "#16181c99";
  pen.fill(outsideGrid, "evenodd");
  for (const region of state.frame.regions) {
    outline(pen, placed(region), "#999", [2, 4]);
  }

  const labels = [];
  for (const shown of state.frame.boxes) {
    const isChosen = shown.track === state.track;
    const colour = isChosen ? "white" : `hsl(${(shown.track * 137.5) % 360} 90% 65%)`;
    const box = placed(shown.box);
    outline(pen, box, colour, shown.source === "interpolated" ? [5, 4] : []);
    if (isChosen && !state.draft) paintHandles(pen, box, colour);
    const words = [
      shown.track,
      shown.label,
      shown.moving === false && "stands",
      shown.source === "corrected" && "✓",
    ];
    const isWanted = isChosen || shown.track === state.hovered;
    labels.push({
      box,
      colour,
      isWanted,
      texts: [words.filter(Boolean).join(" "), `${shown.track}`],
    });
  }
  for (const { name, places } of state.frame.flags) {
    for (const [x, y, w, h] of places.map(placed)) {
      const box = [x - 4, y - 4, w + 8, h + 8];
      outline(pen, box, FLAG_COLOUR, [8, 4]);
      labels.push({
        box,
        colour: FLAG_COLOUR,
        texts: [name.replace("_", " "), "?"],
      });
    }
  }
  if (draftBox()) {
    const box = placed(draftBox());
    outline(pen, box, "yellow", [6, 3]);
    if (state.draft.frame === state.frame.frame) {
      paintHandles(pen, box, "yellow");
    }
    labels.push({
      box,
      colour: "yellow",
      isWanted: true,
      texts: [`${state.draft.label}, not saved`],
    });
  }
  paintLabels(pen, labels, pane);
}

// A dark rim keeps a line visible on white events and on black frames alike.
function outline(pen, box, colour, dashes) {
  pen.setLineDash(dashes);
  for (const [style, width] of [["#000a", 3.5], [colour, 1.5]]) {
    pen.strokeStyle = style;
    pen.lineWidth = width;
    pen.strokeRect(...box);
  }
  pen.setLineDash([]);
}

// They lie outside the box, so that they hide nothing of a small object.
function paintHandles(pen, [x, y, w, h], colour) {
  pen.fillStyle = colour;
  pen.strokeStyle = "black";
  pen.lineWidth = 1;
  for (const across of [0, 0.5, 1]) {
    for (const down of [0, 0.5, 1]) {
      if (across === 0.5 && down === 0.5) continue;
      const handle = [x - 5 + across * (w + 5), y - 5 + down * (h + 5), 5, 5];
      pen.fillRect(...handle);
      pen.strokeRect(...handle);
    }
  }
}

const overlap = (a, b) => [0, 1].every((axis) => a[axis] < b[axis] + b[axis + 2] && b[axis] < a[axis] + a[axis + 2]);

/** Puts each label beside its box, where it covers no small box and no other label. Else it shrinks, or is left out. */
function paintLabels(pen, labels, [left, top, width, height]) {
  const taken = labels.map(({ box }) => box).filter(([, , w, h]) => Math.min(w, h) < 6 * LABEL_HEIGHT);
  const isInPane = ([x, y, w, h]) => x >= left && y >= top && x + w <= left + width && y + h <= top + height;
  const isFree = ({ place }) => isInPane(place) && !taken.some((other) => overlap(place, other));
  for (
    const { box, colour, isWanted, texts } of labels.sort((a, b) => !b.isWanted ? -1 : !a.isWanted ? 1 : 0)
  ) {
    const choices = (isWanted ? texts.slice(0, 1) : texts).flatMap((text) => placesBeside(pen, box, text));
    const choice = choices.find(isFree) ??
      (isWanted && choices.find(({ place }) => isInPane(place)));
    if (!choice) continue;
    taken.push(choice.place);
    pen.fillStyle = "#000c";
    pen.fillRect(...choice.place);
    pen.fillStyle = colour;
    pen.fillText(
      choice.text,
      choice.place[0] + 3,
      choice.place[1] + LABEL_HEIGHT - 3,
    );
  }
}

function placesBeside(pen, [x, y, w, h], text) {
  const width = pen.measureText(text).width + 6;
  const [above, below] = [y - LABEL_HEIGHT - 6, y + h + 6];
  const corners = [
    [x, above],
    [x + w - width, above],
    [x, below],
    [x + w + 6, y],
    [x - width - 6, y],
    [x + 3, y + 3],
  ];
  return corners.map((corner) => ({
    text,
    place: [...corner, width, LABEL_HEIGHT],
  }));
}
