"""Spin searches every state of `lending.pml`: as designed, and then with one mistake at a time."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

MODEL = Path(__file__).with_name("lending.pml")
MOST_DEPTH = 100_000
MOST_MEGABYTES = 800

# The promise that recalls end is made only to a lender whose processes all live.
WITH_EVICTION = {"LENDER_MAY_FAIL": "false"}
# The link may still be cut here, and the borrower's ranks may still die.
WITHOUT_EVICTION = WITH_EVICTION | {"BORROWER_MAY_STOP": "false", "BROKER_EVICTS": "false"}
ONLY_RANKS_DIE = WITHOUT_EVICTION | {"LINK_MAY_BE_CUT": "false"}
NO_FAILURE = ONLY_RANKS_DIE | {"BORROWERS_RANKS_MAY_DIE": "false"}
ONLY_LENDER_FAILS = NO_FAILURE | {"LENDER_MAY_FAIL": "true"}


class IncompleteSearch(Exception):
    """Spin found nothing wrong, but did not look everywhere."""


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def search(folder, switches, liveness=False, depth=MOST_DEPTH, megabytes=MOST_MEGABYTES):
    """Return the name of a property that the model breaks, or None if no state breaks any."""
    if missing := [tool for tool in ("spin", "gcc") if not shutil.which(tool)]:
        pytest.fail(f"Install these system packages to check the protocol: {' '.join(missing)}")
    shutil.copy(MODEL, folder)
    run(
        folder, "spin", *(f"-D{name}={value}" for name, value in switches.items()), "-a", MODEL.name
    )
    if liveness:  # Look for an endless run that is weakly fair to each of up to 14 processes.
        build, options = ["-DNFAIR=4"], ["-a", "-f"]
    else:  # A process that waits for ever is no error in itself: its peer may be dead.
        build, options = ["-DSAFETY", "-DNOCLAIM"], ["-E"]
    # A search that stops at its first violation takes less time than the optimiser would.
    build.append("-O0" if "MISTAKE" in switches else "-O1")
    run(folder, "gcc", "-w", f"-DMEMLIM={megabytes}", *build, "-o", "pan", "pan.c")
    report = run(folder, "./pan", "-n", "-w22", f"-m{depth}", *options)
    print(report)
    return verdict(report)


def verdict(report):
    """The verifier exits with 0 whatever it finds, and reports no errors if it is cut short."""
    if violation := re.search(r"assertion violated (\w+)", report):
        return violation[1]
    if "acceptance cycle (at depth" in report:
        return "recalls_end"
    finished = "Full statespace search" in report and re.search(r"errors: 0$", report, re.M)
    if not finished or re.search("Search not completed|depth too small|MEMLIM|out of mem", report):
        raise IncompleteSearch(report)
    return None


def test_a_slab_has_one_owner_and_honest_peers_break_no_rule_whatever_fails(tmp_path):
    assert search(tmp_path, {}) is None


@pytest.mark.long
def test_every_recall_ends_if_the_broker_evicts(tmp_path):
    assert search(tmp_path, WITH_EVICTION, liveness=True) is None


@pytest.mark.long
def test_every_recall_ends_without_eviction_while_the_borrowers_scheduler_side_runs(tmp_path):
    assert search(tmp_path, WITHOUT_EVICTION, liveness=True) is None


@pytest.mark.long
def test_a_stopped_borrower_keeps_its_slabs_for_ever_unless_it_is_evicted(tmp_path):
    switches = WITH_EVICTION | {"BROKER_EVICTS": "false"}
    assert search(tmp_path, switches, liveness=True) == "recalls_end"


# Each mistake meets few failures beyond those that bring it out, which keeps its search short.
MISTAKES = {
    "first_ack_ends_lenders_order": (NO_FAILURE, "zeroed_between_owners"),
    "first_ack_ends_borrowers_order": (NO_FAILURE, "one_owner"),
    "order_joins_one_in_flight": (NO_FAILURE, "zeroed_between_owners"),
    "zeroing_skips_wait": (NO_FAILURE, "one_owner"),
    "no_zeroing_before_grant": (NO_FAILURE, "zeroed_between_owners"),
    "no_zeroing_after_release": (NO_FAILURE, "zeroed_between_owners"),
    "short_grant_drops_rest": (NO_FAILURE, "no_slab_lost"),
    "recall_names_number_to_return": (NO_FAILURE, "no_repeated_recall"),
    "recall_overtakes_grant": (NO_FAILURE, "recalls_end"),
    "grant_during_recall": (NO_FAILURE, "recalls_end"),
    "ask_is_repeated": (NO_FAILURE, "no_second_ask"),
    "grant_exceeds_ask": (NO_FAILURE, "no_unasked_grant"),
    "release_is_repeated": (NO_FAILURE, "no_release_of_unheld_slab"),
    "lost_rank_ends_order_at_once": (ONLY_LENDER_FAILS, "one_owner"),
    "failed_order_counts_as_zeroing": (ONLY_LENDER_FAILS, "zeroed_between_owners"),
    "no_grace_period": (ONLY_RANKS_DIE, "one_owner"),
    "dead_rank_is_ignored": (ONLY_RANKS_DIE, "recalls_end"),
    "detach_awaits_drain": (ONLY_RANKS_DIE, "recalls_end"),
    "detach_skips_wait": (WITHOUT_EVICTION, "one_owner"),
    "cut_frees_slabs": (WITHOUT_EVICTION, "one_owner"),
    "one_rank_holds_tether": (WITHOUT_EVICTION, "one_owner"),
    "eviction_spares_ranks": (WITH_EVICTION, "recalls_end"),
    "broker_forgets_stopped_borrower": (WITH_EVICTION, "recalls_end"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
@pytest.mark.long
def test_spin_finds_what_a_mistake_breaks(tmp_path, mistake):
    switches, broken = MISTAKES[mistake]
    liveness = broken == "recalls_end"
    assert search(tmp_path, switches | {"MISTAKE": mistake}, liveness) == broken


def test_every_mistake_in_the_model_is_tried():
    assert set(re.findall(r"(?<!define )made\((\w+)\)", MODEL.read_text())) == set(MISTAKES)


@pytest.mark.parametrize("limit", [{"depth": 30}, {"megabytes": 45}], ids=["depth", "memory"])
@pytest.mark.long
def test_a_search_that_hits_a_limit_does_not_pass(tmp_path, limit):
    with pytest.raises(IncompleteSearch):
        search(tmp_path, {}, **limit)
