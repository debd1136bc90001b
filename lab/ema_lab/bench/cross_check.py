"""`make bench-serve`: the sweep's middle overload again, sent and timed by `vllm bench serve`.

That client goes by the wall clock, so its runs are made back to back, and are noisier than turns.
"""

import argparse
import asyncio
import json
import statistics
import sys

from ema_cli.arguments import whole_number
from ema_cli.errors import BadInput, Failure
from ema_cli.progress import say
from ema_lab.bench.compare import ROUNDS, SPEC
from ema_lab.bench.figures import in_turn, spread
from ema_lab.bench.servers import Servers, start_servers
from ema_lab.bench.sweep import OVERLOADS, SYSTEMS
from ema_lab.lab import Engine, Lab
from ema_lab.load import SERVED_NAME
from ema_lab.options import add_lab_arguments, open_lab
from ema_lab.scenario import LENGTH_SPREAD

_RATIOS = (("double", "static"), ("borrower", "static"), ("borrower", "double"))


async def cross_check(lab: Lab, servers: Servers, rounds: int) -> dict[str, dict[str, float]]:
    engines = dict(zip(SYSTEMS, servers, strict=False))
    speeds = [
        {
            name: await _tokens_per_s(lab, engines[name], round_)
            for name in in_turn(round_, *SYSTEMS)
        }
        for round_ in range(rounds)
    ]
    return {f"{a}_vs_{b}": spread([each[a] / each[b] for each in speeds]) for a, b in _RATIOS}


async def _tokens_per_s(lab: Lab, engine: Engine, seed: int) -> float:
    num_clients = lab.scenario.clients_at(statistics.median(OVERLOADS))
    path = lab.folder / f"{engine.name}-{seed}.json"
    options = {
        "base-url": engine.url,
        "model": lab.model.source,
        "served-model-name": SERVED_NAME,
        "dataset-name": "random",
        "random-input-len": lab.scenario.mean_tokens,
        "random-output-len": lab.scenario.mean_tokens,
        "random-range-ratio": LENGTH_SPREAD,
        "num-prompts": lab.scenario.requests_per_client * num_clients,
        "max-concurrency": num_clients,
        "temperature": 0,
        "seed": seed,
        "result-filename": path,
    }
    flags = [f"--{name}={value}" for name, value in options.items()]
    await lab.run_vllm(["bench", "serve", "--ignore-eos", "--save-result", *flags], device=1)
    result = json.loads(path.read_text())
    if result["completed"] != options["num-prompts"]:
        raise Failure(f"{engine.name} completed only {result['completed']} requests")
    say(f"Round {seed + 1}: {engine.name}, {result['output_throughput']:.0f} tokens/s")
    return float(result["output_throughput"])


async def _measure(lab: Lab, rounds: int) -> dict[str, dict[str, float]]:
    return await cross_check(lab, await start_servers(lab), rounds)


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench-serve", description=__doc__)
    add_lab_arguments(parser)
    parser.add_argument("--rounds", type=whole_number(1, 1000), default=ROUNDS)
    arguments = parser.parse_args()
    try:
        with open_lab(arguments, SPEC) as lab:
            print(json.dumps(asyncio.run(_measure(lab, arguments.rounds)), indent=2))
    except (BadInput, Failure) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, BadInput) else 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
