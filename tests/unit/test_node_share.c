/* Scans that ask one simulated node as fast as they may. */
#include "base/clock.h"
#include "scan/share.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

enum {
    MOST_SCANS = 16,
    KEYS = 4000,
};

#define STEP_US (3 * US_PER_MS)
#define RUN_US (20 * US_PER_S)

struct scan {
    struct turn turn, ping;
    int64_t answer_us, pong_us; /* 0 unless it is awaited */
    unsigned steps;
};

struct outcome {
    unsigned busy_percent, fewest_steps, most_steps;
};

static int64_t next_event(const struct scan *scan)
{
    if (scan->pong_us != 0)
        return scan->pong_us;
    return scan->answer_us != 0 ? scan->answer_us : scan->turn.start_us;
}

static struct outcome run(size_t count, unsigned percent, int64_t trip_us)
{
    struct node_share *share = node_share_create();
    struct endpoint node = {.id = "a"};
    /* The first report has had to open its link. */
    struct turn report = node_share_book(share, &node, (struct work){0}, percent, 1);
    node_share_settle(share, &report, 1, 1 + 4 * trip_us + STEP_US);

    struct scan scans[MOST_SCANS] = {0};
    int64_t now_us = 1 + 4 * trip_us + STEP_US;
    int64_t node_free_us = 0;
    for (size_t i = 0; i < count; i++)
        scans[i].turn = node_share_book(share, &node, (struct work){.keys = KEYS}, percent, now_us);
    while (now_us < RUN_US) {
        struct scan *scan = scans;
        for (size_t i = 1; i < count; i++)
            scan = next_event(&scans[i]) < next_event(scan) ? &scans[i] : scan;
        now_us = next_event(scan);
        if (scan->answer_us == 0 && scan->turn.wants_ping) {
            scan->ping = node_share_book(share, &node, (struct work){0}, percent, now_us);
            scan->pong_us = MAX_OF(node_free_us, now_us + trip_us / 2) + trip_us / 2;
        }
        if (scan->pong_us != 0 && scan->answer_us != 0) {
            node_share_settle(share, &scan->ping, scan->turn.start_us, now_us);
            scan->pong_us = 0;
        } else if (scan->answer_us == 0) {
            node_free_us = MAX_OF(node_free_us, now_us + trip_us / 2) + STEP_US;
            scan->answer_us = node_free_us + trip_us / 2;
        } else {
            node_share_settle(share, &scan->turn, scan->turn.start_us, now_us);
            *scan = (struct scan){node_share_book(share, &node, (struct work){.keys = KEYS}, percent, now_us),
                                  .steps = scan->steps + 1};
        }
    }
    node_share_destroy(share);

    struct outcome outcome = {.fewest_steps = scans[0].steps};
    int64_t steps = 0;
    for (size_t i = 0; i < count; i++) {
        steps += scans[i].steps;
        outcome.fewest_steps = MIN_OF(outcome.fewest_steps, scans[i].steps);
        outcome.most_steps = MAX_OF(outcome.most_steps, scans[i].steps);
    }
    outcome.busy_percent = (unsigned)(steps * STEP_US * 100 / RUN_US);
    return outcome;
}

static void scans_get_the_share_and_no_more_however_far_the_node_is(void **state)
{
    (void)state;
    static const unsigned percents[] = {5, 50, 80, 100};
    for (size_t i = 0; i < COUNT_OF(percents); i++) {
        assert_in_range(run(1, percents[i], 20).busy_percent, percents[i] * 80 / 100, percents[i]);
        assert_in_range(run(MOST_SCANS, percents[i], 100).busy_percent, percents[i] * 80 / 100, percents[i]);
        assert_in_range(run(MOST_SCANS, percents[i], 20 * US_PER_MS).busy_percent, percents[i] * 80 / 100,
                        percents[i]);
    }
}

static void they_take_turns(void **state)
{
    (void)state;
    struct outcome outcome = run(MOST_SCANS, 50, 100);
    assert_in_range(outcome.most_steps, outcome.fewest_steps, outcome.fewest_steps + 1);
}

static void a_stall_or_a_cancelled_turn_is_not_held_against_scans(void **state)
{
    (void)state;
    struct node_share *share = node_share_create();
    struct endpoint node = {.id = "a"};
    struct turn turn = node_share_book(share, &node, (struct work){.keys = 0}, 50, 1);
    node_share_settle(share, &turn, 1, 100);
    turn = node_share_book(share, &node, (struct work){.keys = 10}, 50, 100);
    node_share_settle(share, &turn, 100, US_PER_S);
    turn = node_share_book(share, &node, (struct work){.keys = 1000000}, 50, US_PER_S);
    assert_int_equal(turn.start_us, US_PER_S);
    assert_int_equal(
        node_share_book(share, &(struct endpoint){.id = "b"}, (struct work){.keys = 10}, 50, US_PER_S)
            .start_us,
        US_PER_S);
    node_share_cancel(share, &turn, US_PER_S);
    assert_int_equal(node_share_book(share, &node, (struct work){.keys = 10}, 50, US_PER_S).start_us,
                     US_PER_S);
    node_share_destroy(share);
}

static void only_a_short_burst_of_dense_work_passes_and_no_search(void **state)
{
    (void)state;
    struct node_share *share = node_share_create();
    struct endpoint node = {.id = "a"};
    int64_t passed_us = 0;
    for (int i = 0; i < 1000; i++) {
        struct turn turn = node_share_book(share, &node, (struct work){KEYS, .is_dense = true}, 50, 1);
        passed_us += turn.start_us == 1 ? turn.likely_us : 0;
    }
    assert_in_range(passed_us, 90 * US_PER_MS, 100 * US_PER_MS);

    struct turn search = node_share_book(share, &node, (struct work){.keys = KEYS}, 50, 1);
    struct turn dense = node_share_book(share, &node, (struct work){KEYS, .is_dense = true}, 50, 1);
    assert_true(dense.start_us > search.start_us);
    node_share_destroy(share);
}

static void questions_run_up_no_long_debt(void **state)
{
    (void)state;
    struct node_share *share = node_share_create();
    struct endpoint node = {.id = "a"};
    int64_t now_us = 1;
    for (; now_us < 5 * US_PER_S; now_us += 500) {
        struct turn turn = node_share_book(share, &node, (struct work){0}, 2, now_us);
        node_share_settle(share, &turn, now_us, now_us + 500);
    }
    struct turn turn = node_share_book(share, &node, (struct work){.keys = 10}, 2, now_us);
    assert_in_range(turn.start_us - now_us, US_PER_S / 2, US_PER_S);
    node_share_destroy(share);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(scans_get_the_share_and_no_more_however_far_the_node_is),
        cmocka_unit_test(they_take_turns),
        cmocka_unit_test(questions_run_up_no_long_debt),
        cmocka_unit_test(only_a_short_burst_of_dense_work_passes_and_no_search),
        cmocka_unit_test(a_stall_or_a_cancelled_turn_is_not_held_against_scans),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
