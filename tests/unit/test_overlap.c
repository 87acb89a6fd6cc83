#include "seeded.h"

#include "commands/pubsub/overlap.h"

enum {
    SAMPLES = 100,
    LONGEST_LAG = 5 /* in samples, each of which waits for both nodes; only the bus can lag by more */
};

static void hear(struct overlap *overlap, bool on_second_link, uint32_t message)
{
    overlap_hear(overlap, on_second_link, (struct bytes){(const char *)&message, sizeof message});
}

/* One message on each link before every `period` samples. The second link is `lag` behind; 1 of `kinds` means
 * that all are alike. */
static bool comes_level(uint32_t lag, uint32_t kinds, uint32_t period)
{
    struct overlap overlap = {0};
    hear(&overlap, false, UINT32_MAX); /* from before the second link had subscribed */
    for (uint32_t i = 0; i < SAMPLES; i++) {
        hear(&overlap, false, i % kinds);
        if (i >= lag)
            hear(&overlap, true, (i - lag) % kinds);
        for (uint32_t sample = 0; sample < period; sample++)
            if (overlap_sample(&overlap))
                return true;
    }
    return false;
}

static void links_that_keep_up_are_level_without_a_lull(void **state)
{
    (void)state;
    assert_true(comes_level(0, SAMPLES, 1));
}

static void a_link_that_lags_is_never_level(void **state)
{
    (void)state;
    for (uint32_t period = 1; period <= LONGEST_LAG; period++)
        for (uint32_t lag = 1; lag * period <= LONGEST_LAG; lag++) {
            assert_false(comes_level(lag, SAMPLES, period));
            assert_false(comes_level(lag, lag, period));
        }
}

static void like_messages_need_a_lull(void **state)
{
    (void)state;
    assert_false(comes_level(0, 1, 4));
    assert_true(comes_level(0, 1, 10));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(links_that_keep_up_are_level_without_a_lull),
        cmocka_unit_test(a_link_that_lags_is_never_level),
        cmocka_unit_test(like_messages_need_a_lull),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
