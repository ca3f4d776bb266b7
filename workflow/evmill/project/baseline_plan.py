"""Baseline jobs. One is planned when it is asked for, and stays in the plan for as long as its result is current."""

from evmill.config.params import Params
from evmill.engine.jobs import Job, JobMaker
from evmill.errors import EvmillError
from evmill.layout import BUILD, PARAMS
from evmill.project.sequence_plan import View
from evmill.project.weights import find_weights, need_models

_YOLO = {"event-yolo": ("event", "moving"), "fused-yolo": ("fused", "all"), "fused-yolo-moving": ("fused", "moving")}
_OWN_KEYS = {"emot": {"window_ms", "mcd", "motion_cues"}, "renet": {"modality", "ranges_ms"}}
_FUSION_KEYS = {"event_confidence", "fusion_confidence", "fusion_distance_px", "fusion_event_weight", "fusion_trust"}
NAMES = (*_YOLO, *_OWN_KEYS, "table")


class BaselinePlanner:
    def __init__(self, maker: JobMaker, params: Params, requested: str | None) -> None:
        if requested is not None:
            if requested not in NAMES:
                raise EvmillError(f"There is no baseline {requested}. Choose among {', '.join(NAMES)}.")
            need_models("A baseline")
        if requested == "emot" and params.baselines.window_ms not in params.event_images.windows_ms:
            raise EvmillError(f"{PARAMS}: `baselines.window_ms` must be one of `event_images.windows_ms`.")
        self._maker, self._params = maker, params
        self._wanted = {requested, *(_YOLO if requested == "table" else ())}

    def plan(self, views: list[View], dataset: Job) -> list[Job]:
        jobs: dict[str, Job] = {}
        for name in NAMES:
            stamps = list((BUILD / "baselines" / name).glob("*.done"))
            if name not in self._wanted and not stamps:
                continue
            job = self._job(name, views, dataset, jobs)
            if name in self._wanted or job.stamp.exists():
                jobs[name] = job
            else:
                self._maker.jobs.remove(job)
        return list(jobs.values())

    def _job(self, name: str, views: list[View], dataset: Job, earlier: dict[str, Job]) -> Job:
        settings, labels = self._params.baselines, self._params.labels
        params, inputs = (
            settings.model_dump(include={"size", "steps", "device", "workers", "seed"}),
            {"dataset": dataset},
        )
        rule, weights = f"baseline_{'yolo' if name in _YOLO else name}", None
        if name in _YOLO:
            params |= dict(zip(("images", "labels"), _YOLO[name], strict=True))
            if settings.yolo_weights:
                weights = find_weights("baselines.yolo_weights", settings.yolo_weights, may_fetch=name in self._wanted)
        elif name == "table":
            params = {"fusion": labels.model_dump(include=_FUSION_KEYS), "classes": list(labels.classes.items())}
            inputs |= {key: job for key, job in earlier.items() if key in _YOLO}
            inputs |= {f"{view.name}/{role}": job for view in views for role, job in view.inputs("detections").items()}
        else:
            params |= settings.model_dump(include=_OWN_KEYS[name])
        return self._maker.add(rule, name, params, inputs, {"weights": weights}, folder=BUILD / "baselines" / name)
