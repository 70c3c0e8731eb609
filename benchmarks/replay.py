"""What more workers would gain: python -m benchmarks.replay WORKFLOW [WORKERS ...]

A real run records each task's time and inputs. Its graphs are then replayed for 1 to 1,000 workers
of one core each, so those times are simulated. They leave out the network, the scheduler, and what
each further worker takes to start. The run is repeated for each number of WORKERS, which checks the
replay of the first. The plan stands beside each run.
"""

import heapq
import json
import logging
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import pandas as pd
from dask.task_spec import TaskRef

import tilegeo
from benchmarks.measuring import measured
from tilegeo.cluster.in_process import ThisProcess
from tilegeo.cluster.submission import OnCluster
from tilegeo.runs import running

WORKERS = (1, 2, 4, 16, 64, 256, 1000)


def _timed(function, path, *arguments):
    """A task may use idle cores too. Its processor time is then what one core would take."""
    start, processor = time.time(), time.process_time()
    result = function(*arguments)
    end = time.time()
    seconds = max(end - start, time.process_time() - processor)
    Path(path).write_text(json.dumps({"start": start, "end": end, "seconds": seconds}))
    return result


def _inputs(node):
    given = [one for own in node.arguments for one in (own if isinstance(own, list) else [own])]
    return [one.key for one in given if isinstance(one, TaskRef)]


@contextmanager
def recorded():
    """For one run. Yields what `measured` does, which also gets its `plan` and its `tasks`."""
    graphs, plans = [], []
    plan_from = running.plan_from

    def submitted(original, runner, graph):
        for key, node in graph.nodes.items():
            timed = partial(_timed, node.function, f"{folder}/{key}")
            graph.nodes[key] = replace(node, function=timed)
        graphs.append(graph)
        return original(runner, graph)

    def planned(*arguments):
        plans.append(plan_from(*arguments))
        return plans[-1]

    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(patch.object(running, "plan_from", planned))
        for kind in (OnCluster, ThisProcess):
            record = partial(submitted, kind.submitted)
            stack.enter_context(patch.object(kind, "submitted", autospec=True, side_effect=record))
        with measured() as run:
            yield run
        rows = {
            key: {"graph": number, "stage": node.stage, "priority": node.priority}
            | {"inputs": _inputs(node), **json.loads(Path(folder, key).read_text())}
            for number, graph in enumerate(graphs)
            for key, node in graph.nodes.items()
            if Path(folder, key).exists()
        }
    run.plan, run.tasks = plans[-1], pd.DataFrame.from_dict(rows, orient="index")
    spans = run.tasks.groupby("graph").agg({"start": "min", "end": "max"})
    run.outside = run.seconds - (spans["end"] - spans["start"]).sum()


def replayed(tasks, workers):
    """The seconds that one graph takes. A free worker takes the ready task of highest priority."""
    missing = {key: len(set(inputs)) for key, inputs in tasks["inputs"].items()}
    followers = defaultdict(list)
    for key, inputs in tasks["inputs"].items():
        for one in set(inputs):
            followers[one].append(key)
    turn = {task.Index: (-task.priority, number) for number, task in enumerate(tasks.itertuples())}
    seconds = tasks["seconds"].to_dict()
    ready = sorted((turn[key], key) for key, count in missing.items() if not count)
    busy, now = [], 0.0
    while ready or busy:
        while ready and len(busy) < workers:
            _, key = heapq.heappop(ready)
            heapq.heappush(busy, (now + seconds[key], key))
        now, key = heapq.heappop(busy)
        for follower in followers[key]:
            missing[follower] -= 1
            if not missing[follower]:
                heapq.heappush(ready, (turn[follower], follower))
    return now


def critical_path(tasks):
    """The keys of the longest chain in one graph, whose tasks are listed after their inputs."""
    longest = {}
    for task in tasks.itertuples():
        before, chain = max((longest[key] for key in task.inputs), default=(0.0, []))
        longest[task.Index] = before + task.seconds, [*chain, task.Index]
    return max(longest.values())[1]


def seconds_on(run, workers):
    return run.outside + sum(replayed(own, workers) for _, own in run.tasks.groupby("graph"))


def beside_plan(run):
    plan = run.plan
    return (
        f"{run.seconds:.0f} s and {run.memory / 1e9:.2f} GB on {plan.workers} worker(s); the plan "
        f"has {plan.seconds / run.seconds:.2f} of that time and {plan.memory / run.memory:.2f} of "
        "that memory"
    )


def show(run):
    tasks = run.tasks
    path = [key for _, own in tasks.groupby("graph") for key in critical_path(own)]
    stages = tasks.groupby("stage", sort=False)["seconds"].agg(["count", "sum", "max"])
    stages["on the critical path"] = tasks.loc[path].groupby("stage")["seconds"].sum()
    print(stages.fillna(0).round(1).to_string())
    print(f"{run.outside:.1f} s in the client: starting workers, the plan, finishing, the report")
    print(f"{tasks['seconds'].sum() / 60:.1f} min of processor time in the tasks")
    print(beside_plan(run))
    print(f"{run.largest / 1e9:.2f} GB in the largest process")
    times = {workers: seconds_on(run, workers) for workers in WORKERS}
    for workers, seconds in times.items():
        print(f"simulated on {workers:,}: {seconds:.0f} s, {times[1] / seconds:.1f} times as fast")
    sys.stdout.flush()


def save(run, path):
    """A long run's tasks are worth keeping, for pandas.read_json and `replayed`."""
    run.tasks.to_json(path)


def main(workflow, *counts):
    runs = {}
    for workers in map(int, counts or [2]):
        with recorded() as runs[workers]:
            tilegeo.run(workflow, workers=workers, overwrite=True)
    first, *_ = runs.values()
    show(first)
    for workers, run in list(runs.items())[1:]:
        print(f"{beside_plan(run)}; the replay has {seconds_on(first, workers) / run.seconds:.2f}")


if __name__ == "__main__":
    logging.getLogger("tilegeo").setLevel("ERROR")
    main(*sys.argv[1:])
