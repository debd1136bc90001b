/*
 * The lending protocol between one lender and one borrower, for the Spin model checker.
 *
 * Each engine has a scheduler side, which follows the rules, and a memory side for each of its
 * two ranks, which touches the slabs. A set of slabs is a bit mask. Each event at a scheduler
 * side is atomic, because the code handles it under a lock.
 *
 * The model has no clock and no demand. Wherever the code consults either, the model tries every
 * choice. It rests on three assumptions:
 *
 *   1. A dead process's queued copies stop within the lender's grace period.
 *   2. A living rank reaches every step point that it is told to wait for.
 *   3. A link delivers messages in order, and loses none until it is cut.
 *
 * test_lending.py runs the searches. To read the steps that lead to a violation, copy this file
 * to an empty folder and run:
 *
 *   spin -DMISTAKE=cut_frees_slabs -run -noclaim -E lending.pml
 *   spin -DMISTAKE=cut_frees_slabs -t -p -g lending.pml
 */

/* Switches */

#ifndef SLABS
#define SLABS 2  /* This is the fewest with which a recall can take some slabs and leave others. */
#endif
#ifndef LINK_MAY_BE_CUT
#define LINK_MAY_BE_CUT true
#endif
#ifndef LENDER_MAY_FAIL
#define LENDER_MAY_FAIL true
#endif
#ifndef BORROWER_MAY_STOP
#define BORROWER_MAY_STOP true
#endif
#ifndef BORROWERS_RANKS_MAY_DIE
#define BORROWERS_RANKS_MAY_DIE true
#endif
#ifndef BROKER_EVICTS
#define BROKER_EVICTS true
#endif
#ifndef MISTAKE
#define MISTAKE none
#endif

/* Each mistake breaks one rule, to show that the rule is needed and that the checks can fail. */
mtype:mistake = {
    none,
    first_ack_ends_lenders_order, first_ack_ends_borrowers_order, order_joins_one_in_flight,
    zeroing_skips_wait, detach_skips_wait, detach_awaits_drain,
    no_zeroing_before_grant, no_zeroing_after_release,
    cut_frees_slabs, one_rank_holds_tether, no_grace_period, dead_rank_is_ignored,
    eviction_spares_ranks, broker_forgets_stopped_borrower,
    recall_names_number_to_return, recall_overtakes_grant, grant_during_recall,
    short_grant_drops_rest, ask_is_repeated, grant_exceeds_ask, release_is_repeated,
    lost_rank_ends_order_at_once, failed_order_counts_as_zeroing
};
#define made(mistake) (MISTAKE == mistake)

/* Sets of slabs */

#define ALL ((1 << SLABS) - 1)
#define size(slabs) (((slabs) & 1) + ((slabs) >> 1 & 1) + ((slabs) >> 2 & 1))
#define within(part, whole) (((part) & ~(whole)) == 0)
#define only_if(condition, slabs) ((condition) * (slabs))
#if SLABS > 3
#error "size() and recalls_end count only three slabs"
#endif

#define add(set, slabs) set = set | (slabs)
#define remove(set, slabs) set = set & ~(slabs)
#define move(slabs, from, to) add(to, slabs); remove(from, slabs)

/* This picks any subset, perhaps the empty one. */
inline choose(subset, set) {
    select(subset : 0 .. ALL);
    subset = subset & (set)
}

/* State */

#define NO_RECALL SLABS  /* To be allowed every slab is the same as not to be recalled. */

/* Only one order is in flight, so a flag for each rank can stand for its number. */
typedef Orders {
    byte in_flight;  /* No step after the order's step point touches these slabs. */
    byte next;       /* Whatever is issued meanwhile is merged here. */
    bool awaited[2]  /* The rank has yet to acknowledge the order in flight. */
}

typedef Engine {
    bool running = true;    /* Its scheduler side has neither died nor hung. */
    bool connected = true;  /* Its scheduler side has not noticed a cut. */
    short keep = NO_RECALL; /* Recalls only tighten, so the latest stands for all open ones. */
    Orders orders;
    bool alive[2] = true;
    byte touching[2]        /* The rank has work on these slabs planned, queued or under way. */
}

Engine lender, borrower;

/* This is the lender's record. A slab goes round these four sets in this order. */
byte own = ALL, outgoing, lent, incoming;

/* The borrower places blocks in some of its slabs, and waits for its ranks to leave the rest. */
byte in_use, draining;
byte num_asked;
bool detaching;
bool mapped[2] = true;  /* The borrower's rank has the lender's memory mapped. */

byte dirty[2];  /* The rank's part of these slabs has been used since it was last zeroed. */

mtype = { Ask, Grant, Recall, Release };
#define LINK_SIZE (2 * SLABS + 1)
chan to_lender = [LINK_SIZE] of { mtype, byte };
chan to_borrower = [LINK_SIZE] of { mtype, byte };
bool cut;

#define recalling(engine) (engine.keep != NO_RECALL)
#define listening(engine) (engine.running && engine.connected)
#define lost_a_rank(engine) (!engine.alive[0] || !engine.alive[1])
#define touched_by(engine) (engine.touching[0] | engine.touching[1])
#define may_grant (lender.connected && !recalling(lender))
#define abandoned (!lender.connected && lost_a_rank(lender))
#define is_zeroing(rank) (lender.alive[rank] && lender.orders.awaited[rank])
#define num_held size(in_use | draining)
#define tether_closed (!mapped[0] && (!mapped[1] || made(one_rank_holds_tether)))

/* Properties */

/* Spin reports a failed assertion by its text, so each promise is a variable with a name. */
hidden byte one_owner, zeroed_between_owners, no_slab_lost, link_has_room;
hidden byte no_unasked_grant, no_release_of_unheld_slab, no_repeated_recall, no_second_ask;

#define require(promise, condition) promise = (condition); assert(promise)

/* Every recall ends, and every slab that has come back becomes the lender's own again. */
ltl recalls_end {
    []<> !recalling(lender) &&
    []<> ((incoming & 1) == 0) && []<> ((incoming & 2) == 0) && []<> ((incoming & 4) == 0)
}

/*
 * From now on any step may touch the slabs, so the model assumes that every step does. A scheduler
 * side that has outlived its ranks may still read a stale Grant, but nothing comes of it.
 */
inline start_using(slabs, engine, other) {
    if
    :: engine.alive[0] || engine.alive[1] ->
        require(one_owner, (slabs & touched_by(other)) == 0);
        require(zeroed_between_owners, (slabs & (dirty[0] | dirty[1])) == 0);
        add(dirty[0], slabs);
        add(dirty[1], slabs);
        add(engine.touching[0], only_if(engine.alive[0], slabs));
        add(engine.touching[1], only_if(engine.alive[1], slabs))
    :: else
    fi
}

/* The sum and the union can both be whole only if each slab is in exactly one set. */
inline audit_ledger() {
    require(no_slab_lost,
            own + outgoing + lent + incoming == ALL && (own | outgoing | lent | incoming) == ALL)
}

/* Orders */

#define acknowledged(engine, one_is_enough) (engine.orders.in_flight != 0 && (one_is_enough \
    -> !engine.orders.awaited[0] || !engine.orders.awaited[1] \
    : !engine.orders.awaited[0] && !engine.orders.awaited[1]))

inline send_next_order(engine) {
    if
    :: engine.orders.next != 0 && engine.orders.in_flight == 0 ->
        move(engine.orders.next, engine.orders.next, engine.orders.in_flight);
        engine.orders.awaited[0] = true;
        engine.orders.awaited[1] = true
    :: else
    fi
}

inline issue_order(engine, slabs) {
    if
    :: made(order_joins_one_in_flight) && engine.orders.in_flight != 0 ->
        add(engine.orders.in_flight, slabs)
    :: else ->
        add(engine.orders.next, slabs);
        send_next_order(engine)
    fi
}

inline finish_order(engine) {
    engine.orders.in_flight = 0;
    send_next_order(engine)
}

/* The link */

/* A full link fails the search, so the links' sizes cannot hide any behaviour. */
inline send(link, receiver, kind, value) {
    if
    :: listening(receiver) ->
        require(link_has_room, len(link) < LINK_SIZE);
        link ! kind, value
    :: else
    fi
}

/* An engine may read on after a cut. What it has not read by the time it notices is lost. */
inline lose_unread(link) {
    do
    :: link ? _, _
    :: empty(link) -> break
    od
}

/* The lender's scheduler side */

inline answer_ask(slabs) {
    if
    :: lender.connected -> send(to_borrower, borrower, Grant, slabs)
    :: else
    fi
}

inline on_ask(num_slabs) {
    require(no_second_ask, outgoing == 0);
    choose(slabs, only_if(may_grant, own));
    if
    :: slabs != 0 && (size(slabs) <= num_slabs || made(grant_exceeds_ask)) ->
        move(slabs, own, outgoing);
        issue_order(lender, slabs)
    :: else -> answer_ask(0)
    fi
}

inline restore(slabs, from) {
    start_using(slabs, lender, borrower);
    move(slabs, from, own)
}

/* A recall, a cut or the lender's own demand may have come while the slabs were being zeroed. */
inline grant_zeroed_slabs() {
    choose(slabs, only_if(may_grant || made(grant_during_recall), outgoing));
    move(slabs, outgoing, lent);
    answer_ask(slabs);
    if
    :: made(short_grant_drops_rest) -> outgoing = 0
    :: else -> restore(outgoing, outgoing)
    fi
}

/* A memory side has stopped, so the engine's next step zeroes the slabs before it uses them. */
inline fail_order(slabs) {
    remove(dirty[0], only_if(!made(failed_order_counts_as_zeroing), slabs));
    remove(dirty[1], only_if(!made(failed_order_counts_as_zeroing), slabs));
    restore(slabs & incoming, incoming);
    restore(slabs & outgoing, outgoing)
}

inline take_back(slabs) {
    move(slabs, lent, incoming);
    if
    :: abandoned -> fail_order(slabs)
    :: else -> issue_order(lender, slabs)
    fi;
    lender.keep = (size(lent) <= lender.keep -> NO_RECALL : lender.keep)
}

inline on_release(released) {
    require(no_release_of_unheld_slab, within(released, lent));
    take_back(released)
}

inline recall(num_slabs) {
    lender.keep = num_slabs;
    if
    :: made(recall_names_number_to_return) -> num_slabs = size(lent) - num_slabs
    :: else
    fi;
    send(to_borrower, borrower, Recall, num_slabs)
}

/* A cut recalls everything but proves nothing about the ranks, so the slabs stay fenced. */
inline fence() {
    cut = true;
    lender.connected = false;
    lose_unread(to_lender);
    lender.keep = (lent != 0 -> 0 : NO_RECALL)
}

/* This is the first assumption. Nothing in the protocol can prove that it holds. */
inline wait_grace_period() {
    if
    :: made(no_grace_period)
    :: else ->
        remove(borrower.touching[0], only_if(!borrower.alive[0], ALL));
        remove(borrower.touching[1], only_if(!borrower.alive[1], ALL))
    fi
}

/*
 * Spin is fair to processes and not to their branches. Each scheduler side therefore reads its
 * link in a process of its own, or endless asks could starve its other duties.
 */
proctype lender_reads() {
    byte value, slabs;
    do
    :: atomic {
        listening(lender) && nempty(to_lender) ->
        if
        :: to_lender ? Ask, value -> on_ask(value)
        :: to_lender ? Release, value -> on_release(value)
        fi;
        audit_ledger();
        value = 0; slabs = 0  /* Leftover values would make equal states look different. */
    }
    od
}

proctype lender_acts() {
    byte slabs;
    do
    :: atomic {
        lender.running && acknowledged(lender, made(first_ack_ends_lenders_order)) ->
        slabs = lender.orders.in_flight & incoming;
        restore(slabs, incoming);
        if
        :: (lender.orders.in_flight & outgoing) != 0 -> grant_zeroed_slabs()
        :: else
        fi;
        finish_order(lender);
        audit_ledger();
        slabs = 0
    }
    :: atomic {
        lender.running && abandoned && lender.orders.next != 0 ->
        fail_order(lender.orders.next);
        lender.orders.next = 0;
        audit_ledger()
    }
    /* The other rank may still be carrying out the order in flight. */
    :: atomic {
        lender.running && abandoned && (lender.orders.in_flight & (incoming | outgoing)) != 0 &&
        (!is_zeroing(0) && !is_zeroing(1) || made(lost_rank_ends_order_at_once)) ->
        fail_order(lender.orders.in_flight);
        audit_ledger()
    }
    :: atomic { listening(lender) && (cut || tether_closed || lost_a_rank(lender)) -> fence() }
    :: atomic {
        lender.running && !lender.connected && lent != 0 &&
        (tether_closed || made(cut_frees_slabs)) ->
        wait_grace_period();
        slabs = lent;
        take_back(slabs);
        audit_ledger();
        slabs = 0
    }
    od
}

/* The borrower's scheduler side */

inline ask(num_slabs) {
    num_asked = num_slabs;
    send(to_lender, lender, Ask, num_slabs)
}

inline on_grant(slabs) {
    require(no_unasked_grant,
            num_asked > 0 && size(slabs) <= num_asked && (slabs & (in_use | draining)) == 0);
    num_asked = 0;
    start_using(slabs, borrower, lender);
    add(in_use, slabs)
}

/* A Recall that has crossed a Release may be satisfied already. */
inline on_recall(num_slabs) {
    num_slabs = (made(recall_names_number_to_return) -> num_held - num_slabs : num_slabs);
    require(no_repeated_recall, !recalling(borrower) || num_slabs < borrower.keep);
    borrower.keep = (num_held > num_slabs -> num_slabs : NO_RECALL)
}

/* The borrower stops placing blocks in some slabs, and orders its ranks to drain them. */
inline vacate() {
    choose(slabs, in_use);
    slabs = (slabs != 0 -> slabs : in_use);
    move(slabs, in_use, draining);
    issue_order(borrower, slabs);
    slabs = 0
}

inline release(slabs) {
    remove(draining, slabs);
    if
    :: borrower.connected ->
        send(to_lender, lender, Release, slabs);
        if
        :: made(release_is_repeated) -> send(to_lender, lender, Release, slabs)
        :: else
        fi;
        borrower.keep = (num_held <= borrower.keep -> NO_RECALL : borrower.keep)
    :: else
    fi
}

inline part_from_lender() {
    cut = true;
    borrower.connected = false;
    lose_unread(to_borrower);
    num_asked = 0;
    borrower.keep = 0
}

/*
 * A later Recall may replace one that is still unsent, which to the borrower is as if the earlier
 * one had been dropped. The later one must keep its own place in line, behind any Grant.
 */
proctype borrower_reads() {
    short value;
    do
    :: atomic {
        listening(borrower) && nempty(to_borrower) ->
        if
        :: to_borrower ? Grant, value -> on_grant(value)
        :: to_borrower ? Recall, value ->
            if
            :: on_recall(value)
            :: to_borrower ?? [Recall, _] ->
                if
                :: made(recall_overtakes_grant) -> to_borrower ?? Recall, value; on_recall(value)
                :: else
                fi
            fi
        fi;
        value = 0
    }
    od
}

proctype borrower_acts() {
    byte slabs;
    do
    :: atomic { borrower.running && in_use != 0 && size(in_use) > borrower.keep -> vacate() }
    :: atomic {
        borrower.running && acknowledged(borrower, made(first_ack_ends_borrowers_order)) ->
        release(borrower.orders.in_flight);
        finish_order(borrower)
    }
    :: atomic {
        listening(borrower) && (cut || lost_a_rank(borrower) && !made(dead_rank_is_ignored)) ->
        part_from_lender()
    }
    /* A dead rank never acknowledges, so detaching must not wait for an order to be done. */
    :: atomic {
        borrower.running && !borrower.connected && !detaching && in_use == 0 &&
        (draining == 0 || !made(detach_awaits_drain)) ->
        detaching = true
    }
    od
}

/* The memory sides */

inline zero(slabs) {
    require(one_owner, (slabs & (own | touched_by(borrower))) == 0);
    if
    :: made(no_zeroing_before_grant) -> remove(dirty[rank], slabs & ~outgoing)
    :: made(no_zeroing_after_release) -> remove(dirty[rank], slabs & ~incoming)
    :: else -> remove(dirty[rank], slabs)
    fi
}

proctype lender_rank(bit rank) {
    do
    :: atomic {
        is_zeroing(rank) ->
        remove(lender.touching[rank], only_if(!made(zeroing_skips_wait), lender.orders.in_flight));
        zero(lender.orders.in_flight);
        lender.orders.awaited[rank] = false
    }
    od
}

proctype borrower_rank(bit rank) {
    do
    :: atomic {
        borrower.alive[rank] && borrower.orders.awaited[rank] ->
        remove(borrower.touching[rank], borrower.orders.in_flight);
        borrower.orders.awaited[rank] = false
    }
    /* The wait covers steps that are only planned, such as the one that moves the blocks out. */
    :: atomic {
        mapped[rank] && detaching ->
        remove(borrower.touching[rank], only_if(!made(detach_skips_wait), ALL));
        mapped[rank] = false
    }
    od
}

/* Failures and free choices */

/* The kernel closes the rank's end of the tether at once, but its queued copies may run on. */
inline end_borrower_rank(rank) {
    borrower.alive[rank] = false;
    mapped[rank] = false
}

/*
 * This is a hang, and the ranks live on. A death is the same with a cut link, which may follow at
 * any time. What the scheduler side knew no longer matters, and forgetting it saves states.
 */
inline stop(engine, link) {
    engine.running = false;
    engine.connected = false;
    engine.keep = NO_RECALL;
    engine.orders.next = 0;
    lose_unread(link)
}

inline stop_lender() {
    stop(lender, to_lender);
    own = 0; outgoing = 0; lent = 0; incoming = 0
}

inline stop_borrower() {
    stop(borrower, to_borrower);
    in_use = 0; draining = 0; num_asked = 0
}

/* With no clock, any open recall may be overdue, even if the borrower is only slow. */
proctype broker() {
    atomic {
        BROKER_EVICTS && recalling(lender) &&
        (borrower.running || !made(broker_forgets_stopped_borrower)) ->
        stop_borrower();
        cut = true;
        if
        :: made(eviction_spares_ranks)
        :: else -> end_borrower_rank(0); end_borrower_rank(1)
        fi
    }
}

/*
 * All of these may happen, but none has to. The last branch does nothing, so that fairness cannot
 * force a lucky release or death that would end a recall which is otherwise stuck.
 */
proctype chance() {
    byte slabs, number;
    do
    :: atomic {
        listening(borrower) && (num_asked == 0 || made(ask_is_repeated) && len(to_lender) == 0) ->
        select(number : 1 .. SLABS);
        ask(number);
        number = 0
    }
    :: atomic { listening(borrower) && in_use != 0 -> vacate() }
    :: atomic {
        listening(lender) && lent != 0 && lender.keep > 0 ->
        number = (recalling(lender) -> lender.keep : size(lent)) - 1;
        do
        :: number > 0 -> number--
        :: break
        od;
        recall(number);
        number = 0
    }
    :: atomic { LINK_MAY_BE_CUT && !cut -> cut = true }
    :: atomic { BORROWER_MAY_STOP && borrower.running -> stop_borrower() }
    :: atomic { BORROWERS_RANKS_MAY_DIE && borrower.alive[0] -> end_borrower_rank(0) }
    :: atomic { BORROWERS_RANKS_MAY_DIE && borrower.alive[1] -> end_borrower_rank(1) }
    :: atomic { LENDER_MAY_FAIL && lender.running -> stop_lender() }
    :: atomic { LENDER_MAY_FAIL && lender.alive[0] -> lender.alive[0] = false }
    :: atomic { LENDER_MAY_FAIL && lender.alive[1] -> lender.alive[1] = false }
    :: number = 0
    od
}

init {
    atomic {
        start_using(own, lender, borrower);
        run lender_reads(); run lender_acts(); run lender_rank(0); run lender_rank(1);
        run borrower_reads(); run borrower_acts(); run borrower_rank(0); run borrower_rank(1);
        run broker(); run chance()
    }
}
