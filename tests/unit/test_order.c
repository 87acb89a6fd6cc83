/* The rules of cluster/order, on simulated links that turn calls back. */
#include "seeded.h"

#include "cluster/order.h"

enum {
    SLOTS = 2,
    KEYS = 3, /* of each slot */
    CALLS = 24,
    HISTORIES = 5000,
};

struct history {
    uint64_t seed;
    bool turns_back_any; /* as when a slot begins to move; otherwise only fragile calls are */
    struct order order;
    struct list links[SLOTS];
    struct call calls[CALLS]; /* `index` is the key */
    bool has_run[CALLS];
    size_t started, failed, parked;
};

static bool share_a_key(const struct call *earlier, const struct call *later)
{
    return earlier->slot == later->slot && earlier->index == later->index;
}

static void mark_failed(struct call *call)
{
    call->state = CALL_FAILED;
}

static void start_next(struct history *history)
{
    if (history->started == CALLS)
        return;
    struct call *call = &history->calls[history->started];
    if (!order_admits(&history->order, call->slot, call->writes, call->signature))
        return;
    history->started++;
    order_add(&history->order, call);
    list_append(&history->links[call->slot], &call->in_link);
}

static void run(struct history *history, struct call *call)
{
    size_t place = (size_t)(call - history->calls);
    for (size_t i = place + 1; i < CALLS; i++)
        if (history->has_run[i] && share_a_key(call, &history->calls[i]))
            assert_false(call->writes || history->calls[i].writes);
    history->has_run[place] = true;
    order_find_overtaken(&history->order, call, mark_failed);
    order_remove(&history->order, call);
}

static void answer_first(struct history *history, struct list *link)
{
    struct list *item = list_pop(link);
    if (!item)
        return;
    struct call *call = CONTAINER_OF(item, struct call, in_link);
    if ((call->is_fragile || history->turns_back_any) && random_below(&history->seed, 3) == 0) {
        order_park(&history->order, call, CALL_WAITING);
        history->parked++;
    } else {
        run(history, call);
    }
}

static void visit(struct history *history, struct call *call)
{
    if (!list_is_linked(&call->in_order))
        return;
    if (call->state == CALL_FAILED) {
        order_remove(&history->order, call);
        history->failed++;
    } else if (call->state == CALL_WAITING && order_is_its_turn(call)) {
        order_unpark(&history->order, call);
        list_append(&history->links[call->slot], &call->in_link);
    }
}

static void play(struct history *history)
{
    history->order.share_a_key = share_a_key;
    list_init(&history->order.calls);
    for (size_t i = 0; i < SLOTS; i++)
        list_init(&history->links[i]);
    for (struct call *call = history->calls; call < history->calls + CALLS; call++) {
        *call = (struct call){.context = call, .route = ROUTE_SLOT};
        call->slot = (uint16_t)random_below(&history->seed, SLOTS);
        call->index = (uint32_t)random_below(&history->seed, KEYS);
        call->writes = random_below(&history->seed, 2) == 0;
        call->is_fragile = random_below(&history->seed, 4) == 0;
    }
    for (size_t step = 0; history->started < CALLS || history->order.count > 0; step++) {
        assert_true(step < 100000);
        size_t choice = random_below(&history->seed, 4);
        if (choice < 2)
            start_next(history);
        else if (choice == 2)
            answer_first(history, &history->links[random_below(&history->seed, SLOTS)]);
        else
            visit(history, &history->calls[random_below(&history->seed, CALLS)]);
    }
    const struct order *order = &history->order;
    assert_int_equal(order->parked + order->writes + order->fragile_reads + order->fragile_writes, 0);
    assert_int_equal(order->queues.count, 0);
}

static void no_call_runs_after_a_later_one_that_conflicts_with_it(void **state)
{
    (void)state;
    size_t failed = 0;
    for (uint64_t seed = 0; seed < HISTORIES; seed++) {
        struct history history = {.seed = seed, .turns_back_any = true};
        play(&history);
        failed += history.failed;
    }
    assert_true(failed > 0);
}

static void none_fails_while_only_fragile_calls_are_turned_back(void **state)
{
    (void)state;
    size_t parked = 0;
    for (uint64_t seed = 0; seed < HISTORIES; seed++) {
        struct history history = {.seed = seed};
        play(&history);
        assert_int_equal(history.failed, 0);
        parked += history.parked;
    }
    assert_true(parked > 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(no_call_runs_after_a_later_one_that_conflicts_with_it),
        cmocka_unit_test(none_fails_while_only_fragile_calls_are_turned_back),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
