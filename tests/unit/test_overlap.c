#include "seeded.h"

#include "base/clock.h"
#include "commands/pubsub/overlap.h"

enum {
    SAMPLES = 100
};

static void hear(struct overlap *overlap, bool on_second_link, uint32_t message, int64_t now_us)
{
    overlap_hear(overlap, on_second_link, (struct bytes){(const char *)&message, sizeof message}, now_us);
}

/* One message on each link before each sample. The second link is `lag` behind; 1 of `kinds` means that all
 * are alike. */
static bool comes_level(uint32_t lag, uint32_t kinds, int64_t silence_us)
{
    struct overlap overlap = {0};
    hear(&overlap, false, UINT32_MAX, 0); /* from before the second link had subscribed */
    for (uint32_t i = 0; i < SAMPLES; i++) {
        int64_t now_us = (i + 1) * US_PER_S;
        hear(&overlap, false, i % kinds, now_us);
        if (i >= lag)
            hear(&overlap, true, (i - lag) % kinds, now_us);
        if (overlap_sample(&overlap, now_us + silence_us))
            return true;
    }
    return false;
}

static void links_that_keep_up_are_level_without_a_lull(void **state)
{
    (void)state;
    assert_true(comes_level(0, SAMPLES, 0));
}

static void a_link_that_lags_is_never_level(void **state)
{
    (void)state;
    assert_false(comes_level(1, SAMPLES, 0));
    assert_false(comes_level(1, SAMPLES, US_PER_S / 2));
}

static void like_messages_need_a_lull(void **state)
{
    (void)state;
    assert_false(comes_level(1, 1, 0));
    assert_true(comes_level(0, 1, US_PER_S / 2));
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
