#include "seeded.h"

#include "server/pacer.h"

/* Clients take turns to send one request every `gap_us`. Returns the pause at the end of the last turn. */
static int64_t play(struct pacer *pacer, int64_t *now_us, size_t clients, int64_t gap_us, int requests)
{
    uint32_t seen_in[64] = {0};
    int64_t pause_us = 0;
    for (int i = 0; i < requests; i++) {
        *now_us += gap_us;
        pacer_note_read(pacer, &seen_in[(size_t)i % clients]);
        pause_us = pacer_end_turn(pacer, *now_us, 100);
    }
    return pause_us;
}

static void only_many_busy_clients_make_it_pause(void **state)
{
    (void)state;
    struct pacer pacer = {0};
    int64_t now_us = 0;
    assert_int_equal(play(&pacer, &now_us, 4, 5, 10000), 0);
    assert_int_equal(play(&pacer, &now_us, 50, 500, 1000), 0);
    assert_true(play(&pacer, &now_us, 50, 10, 10000) > 0);
}

static void the_first_request_after_a_lull_is_not_delayed(void **state)
{
    (void)state;
    struct pacer pacer = {0};
    int64_t now_us = 0;
    assert_true(play(&pacer, &now_us, 50, 10, 10000) > 0);
    assert_int_equal(play(&pacer, &now_us, 1, 50000, 1), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_many_busy_clients_make_it_pause),
        cmocka_unit_test(the_first_request_after_a_lull_is_not_delayed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
