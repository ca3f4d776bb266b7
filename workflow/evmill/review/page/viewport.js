// Where the picture lies on the canvas. Side by side, each pane shows the same part of it.

import { clamp, element, state } from "./state.js";

const LEAST_SHOWN_PX = 12;

export const wholePicture = () => [-0.5, -0.5, ...state.sequence.size];
export const zoomedPart = () => state.zoom ?? wholePicture();

/** Gives each pane's box on the canvas. Wide pictures lie one above the other, where that makes them larger. */
export function panes() {
  const { clientWidth: width, clientHeight: height } = element("picture");
  const [w, h] = state.sequence.size;
  if (state.pictures.length < 2) return [[0, 0, width, height]];
  if (
    Math.min(width / w, height / 2 / h) > Math.min(width / 2 / w, height / h)
  ) {
    return [[0, 0, width, height / 2 - 1], [
      0,
      height / 2 + 1,
      width,
      height / 2 - 1,
    ]];
  }
  return [[0, 0, width / 2 - 1, height], [
    width / 2 + 1,
    0,
    width / 2 - 1,
    height,
  ]];
}

/** Gives the mapping between a pane's canvas points and the picture's pixels. */
export function viewIn([left, top, width, height]) {
  const [x, y, w, h] = zoomedPart();
  const scale = Math.min(width / w, height / h);
  const offsetX = left + width / 2 - scale * (x + w / 2);
  const offsetY = top + height / 2 - scale * (y + h / 2);
  return {
    scale,
    placed: (
      [x, y, w, h],
    ) => [offsetX + scale * x, offsetY + scale * y, scale * w, scale * h],
    pixelAt: (
      event,
    ) => [(event.offsetX - offsetX) / scale, (event.offsetY - offsetY) / scale],
  };
}

export function viewAt({ offsetX, offsetY }) {
  return viewIn(
    panes().findLast(([left, top]) => offsetX >= left && offsetY >= top) ??
      panes()[0],
  );
}

export function zoomTo([x, y, w, h]) {
  const side = Math.max(3 * w, 3 * h, LEAST_SHOWN_PX);
  state.zoom = [x + (w - side) / 2, y + (h - side) / 2, side, side];
}

/** Zooms so that one pixel keeps its place on the canvas. */
export function zoomAround([px, py], factor) {
  const [x, y, w, h] = zoomedPart();
  const [width, height] = state.sequence.size;
  const by = Math.max(factor, LEAST_SHOWN_PX / Math.min(w, h));
  const showsAll = w * by >= width && h * by >= height;
  state.zoom = showsAll ? null : [px + (x - px) * by, py + (y - py) * by, w * by, h * by];
}

/** Moves the view, whose middle stays on the picture. */
export function panBy(dx, dy) {
  const [x, y, w, h] = zoomedPart();
  const [width, height] = state.sequence.size;
  state.zoom = [
    clamp(x + dx, -w / 2, width - w / 2),
    clamp(y + dy, -h / 2, height - h / 2),
    w,
    h,
  ];
}
