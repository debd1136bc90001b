"""Pods with GPUs that an earlier release admitted, after an upgrade."""

import pytest

from tests import released
from tests.cluster.harness import gpus, images
from tests.cluster.harness.kubectl import (
    apply,
    get,
    is_ready,
    kubectl,
    memory_slice,
    signal_container,
    wait_for_slice,
)
from tests.cluster.harness.shell import eventually
from tests.cluster.harness.toys import Toy, borrow_and_reclaim
from tests.cluster.test_gpus import look

# The first release replaces the image's own.
PATH = [{"name": "PYTHONPATH", "value": gpus.TOY_PATH}]
SHOW = "import os; print(os.environ['NVIDIA_VISIBLE_DEVICES'], os.environ['CUDA_VISIBLE_DEVICES'])"


@pytest.mark.parametrize(
    "commit",
    [
        *(pytest.param(old, marks=pytest.mark.long) for old in released.COMMITS[:-1]),
        released.COMMIT,
    ],
)
def test_they_restart_on_their_own_gpus_and_share_as_before(release, commit):
    with gpus.installed():
        plain = images.build_released(commit)
        image = plain | {"tag": f"{commit}-gpus"}
        gpus.add_driver(images.name_of(plain), images.name_of(image))
        release.purge()
        chart = released.checkout(commit) / "charts/ema"
        release.install(chart=chart, **gpus.VALUES | {"image": image})
        apply(memory_slice(preemptionCooldown="0s"), *(gpus.toy_pod(n, env=PATH) for n in "ab"))
        wait_for_slice(pairs=1)

        release.install(**gpus.VALUES)
        signal_container(Toy.named("a").pod, "main", "KILL")

        def has_restarted():
            body = get("pod", "a")
            return body["status"]["containerStatuses"][0]["restartCount"] == 1 and is_ready(body)

        eventually(has_restarted, "the restart")
        if commit == released.COMMITS[0]:  # whose pods see every GPU, with their own first
            own, visible = kubectl("exec", "a", "--", "python", "-c", SHOW).split()
            assert (visible.split(",")[0], sorted(visible.split(","))) == (own, gpus.UUIDS)
        else:
            seen = look(get("pod", "a"))
            assert seen["cuda"] == seen["nvml"] == seen["own"]
        borrow_and_reclaim(Toy.named("a"), Toy.named("b"))
