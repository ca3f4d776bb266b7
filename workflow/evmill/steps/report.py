"""The report, with what every job had to say."""

import json

from evmill.dataset.reader import Dataset, LocalStore
from evmill.report.page import render
from evmill.steps.job import Job
from evmill.storage.json_files import dump_json, read_json


def run(job: Job) -> None:
    notes = []
    for stamp in dict.fromkeys(folder / f"{job.input_keys[role]}.done" for role, folder in job.inputs.items()):
        content = json.loads(stamp.read_bytes())
        title = f"{content['rule']} {content['name']}".strip()
        notes += [
            {"job": title, "kind": kind, "text": text} for kind in ("warnings", "remarks") for text in content[kind]
        ]
    exports = [role[1:] for role in job.inputs if role.startswith("/") and role.count("/") == 1]
    dataset = Dataset(LocalStore(job.inputs["dataset"].parent))
    scores = {
        role[9:]: read_json(folder / "scores.json")
        for role, folder in job.inputs.items()
        if role.startswith("baseline:")
    }
    (job.out / "metrics.json").write_text(dump_json(scores))
    html = render(dataset, job.params["title"] or "evmill dataset", notes, exports, job.params["graph"], scores)
    (job.out / "report.html").write_text(html, encoding="utf-8")
