#include "seeded.h"

#include "server/pacer.h"

struct load {
    size_t clients;
    int64_t gap_us, latency_us, cpu_us; /* of each request */
};

struct player {
    struct pacer pacer;
    struct workload total;
    uint32_t seen_in[64];
    int64_t batch_wait_us;
};

/* Clients take turns to send a request. Returns the worker's pause at the end, with all of them waiting. */
static int64_t play(struct player *player, struct load load, size_t requests)
{
    for (size_t i = 0; i < requests; i++) {
        player->total.time_us += load.gap_us;
        player->total.cpu_us += load.cpu_us;
        player->total.waited_us += (uint64_t)load.latency_us;
        player->total.answered++;
        pacer_note_client(&player->pacer, &player->seen_in[i % load.clients]);
        if (pacer_is_due(&player->pacer, player->total.time_us))
            pacer_assess(&player->pacer, player->total, player->batch_wait_us);
    }
    return pacer_pause(&player->pacer, load.clients, player->total.time_us);
}

static const struct load crowd = {.clients = 50, .gap_us = 10, .latency_us = 300, .cpu_us = 5};

static void only_many_clients_that_wait_at_once_make_it_pace(void **state)
{
    (void)state;
    const struct load few_clients = {.clients = 4, .gap_us = 10, .latency_us = 300, .cpu_us = 5};
    const struct load no_queue = {.clients = 50, .gap_us = 50, .latency_us = 100, .cpu_us = 20};
    const struct load distant_nodes = {.clients = 50, .gap_us = 100, .latency_us = 2000, .cpu_us = 8};
    struct player player = {.batch_wait_us = 1000};
    assert_int_equal(play(&player, few_clients, 5000), 0);
    assert_int_equal(play(&player, no_queue, 5000), 0);
    assert_int_equal(play(&player, distant_nodes, 5000), 0);
    assert_int_equal(play(&player, crowd, 5000), crowd.latency_us / 2);
}

static void the_first_request_after_a_lull_is_not_delayed(void **state)
{
    (void)state;
    struct player player = {.batch_wait_us = 1000};
    assert_true(play(&player, crowd, 5000) > 0);
    assert_int_equal(play(&player, (struct load){.clients = 1, .gap_us = 200000}, 1), 0);
}

static void no_pause_exceeds_batch_wait(void **state)
{
    (void)state;
    for (int64_t most_us = 0; most_us <= 100; most_us += 100) {
        struct player player = {.batch_wait_us = most_us};
        assert_int_equal(play(&player, crowd, 5000), most_us);
        assert_int_equal(pacer_pause(&player.pacer, 0, player.total.time_us), most_us);
    }
}

static void while_the_nodes_keep_catching_up_no_reply_waits(void **state)
{
    (void)state;
    struct player player = {.batch_wait_us = 1000};
    play(&player, crowd, 5000);
    for (int round = 0; round < 100; round++) {
        assert_int_equal(pacer_pause(&player.pacer, 0, player.total.time_us), crowd.latency_us);
        assert_int_equal(play(&player, crowd, 100), 0);
    }
    assert_int_equal(play(&player, crowd, 300), crowd.latency_us / 2);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_many_clients_that_wait_at_once_make_it_pace),
        cmocka_unit_test(the_first_request_after_a_lull_is_not_delayed),
        cmocka_unit_test(no_pause_exceeds_batch_wait),
        cmocka_unit_test(while_the_nodes_keep_catching_up_no_reply_waits),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
