#include "seeded.h"

#include "server/pacer.h"

struct load {
    size_t clients;
    int64_t gap_us, latency_us;
};

struct player {
    struct pacer pacer;
    int64_t now_us;
    uint64_t answered, waited_us;
    uint32_t seen_in[64];
};

/* Clients take turns to send a request. Returns whether the worker ends up pacing. */
static bool play(struct player *player, struct load load, size_t requests)
{
    for (size_t i = 0; i < requests; i++) {
        player->now_us += load.gap_us;
        player->waited_us += (uint64_t)load.latency_us;
        pacer_note_read(&player->pacer, &player->seen_in[i % load.clients]);
        pacer_end_turn(&player->pacer, player->now_us, ++player->answered, player->waited_us);
    }
    return player->pacer.pause_us > 0;
}

static const struct load crowd = {.clients = 50, .gap_us = 10, .latency_us = 300};

static void only_many_clients_that_wait_at_once_make_it_pace(void **state)
{
    (void)state;
    struct player player = {0};
    assert_false(play(&player, (struct load){.clients = 4, .gap_us = 10, .latency_us = 300}, 5000));
    assert_false(play(&player, (struct load){.clients = 50, .gap_us = 50, .latency_us = 100}, 5000));
    assert_false(play(&player, (struct load){.clients = 50, .gap_us = 500, .latency_us = 20000}, 5000));
    assert_true(play(&player, crowd, 5000));
    assert_int_equal(player.pacer.pause_us, crowd.latency_us / 2);
}

static void the_first_request_after_a_lull_is_not_delayed(void **state)
{
    (void)state;
    struct player player = {0};
    assert_true(play(&player, crowd, 5000));
    assert_false(play(&player, (struct load){.clients = 1, .gap_us = 200000}, 1));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_many_clients_that_wait_at_once_make_it_pace),
        cmocka_unit_test(the_first_request_after_a_lull_is_not_delayed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
