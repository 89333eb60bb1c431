"""Sends every example of a server's specification to it, in the order in which a user would."""

import json
import time

OWN = "my-radar"
DETECTOR_FOR_EXAMPLE = {"series": "mean-shift", "radar": OWN}


def tour(http):
    """Yields each operation's id with the server's reply, which must be a success."""
    operations = {
        operation["operationId"]: (method, path, operation)
        for path, methods in http.get("/openapi.json").json()["paths"].items()
        for method, operation in methods.items()
    }

    def send(operation_id, name=OWN, job_id="", **content):
        method, path, _ = operations[operation_id]
        response = http.request(method, path.format(name=name, id=job_id), **content)
        if not response.is_success:
            raise RuntimeError(f"{operation_id}: {response.text}")
        return operation_id, response

    def examples(operation_id, name=None):
        for media, content in operations[operation_id][2]["requestBody"]["content"].items():
            for key, example in content.get("examples", {}).items():
                body = example["value"] if media == "text/csv" else json.dumps(example["value"])
                detector = name or DETECTOR_FOR_EXAMPLE[key.partition("_")[0]]
                yield send(operation_id, detector, content=body, headers={"Content-Type": media})

    def finished(job_id):
        while (step := send("get_calibration", job_id=job_id))[1].json()["status"] in ("queued", "running"):
            time.sleep(0.1)
        if step[1].json()["status"] != "succeeded":
            raise RuntimeError(step[1].text)
        return step

    for operation_id in ("health", "readiness", "metrics", "get_limits", "list_detectors", "list_examples"):
        yield send(operation_id)
    yield from examples("preview_definition", OWN)
    yield from examples("put_detector", "my-detector")
    yield send("delete_detector", "my-detector")
    yield next(examples("put_detector", OWN))
    yield from examples("put_background")
    yield send("delete_background")

    job_ids = []
    for step in examples("start_calibration", OWN):
        job_ids.append(step[1].json()["id"])
        yield from (step, finished(job_ids[-1]))
        if len(job_ids) == 1:
            yield send("list_calibrations")
    yield send("activate_calibration", json={"id": job_ids[0]})
    yield send("get_detector")
    for operation_id in ("detect", "detect_batch", "simulate"):
        yield from examples(operation_id)

    slow = send("start_calibration", json={"alpha": 0.01, "trials": 5_000_000})[1].json()
    yield send("cancel_calibration", job_id=slow["id"])
    yield (exported := send("export_detector"))
    yield send("delete_detector")
    file = {"content": exported[1].content, "headers": {"Content-Type": "application/octet-stream"}}
    yield from (send("import_detector", **file) for _ in ("new", "replaced"))
    yield send("delete_detector")
