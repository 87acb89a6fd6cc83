#include "net/race.h"

#include "base/memory.h"

#define HEAD_START_US (250 * US_PER_MS)

struct runner {
    struct race *race;
    struct dial *dial;
    struct address address;
    const char *failure;
};

struct race {
    struct loop *loop;
    struct runner runners[RACE_MAX_ADDRESSES];
    size_t count, started, failed;
    unsigned attempt;
    struct timer head_start;
    race_done *done;
    void *context;
};

void race_cancel(struct race *race)
{
    timer_stop(race->loop, &race->head_start);
    for (size_t i = 0; i < race->started; i++)
        if (race->runners[i].dial)
            dial_cancel(race->runners[i].dial);
    free(race);
}

static void start_next(struct timer *timer);

static void on_dialed(void *context, int fd, const char *failure)
{
    struct runner *runner = context;
    struct race *race = runner->race;
    runner->dial = NULL;
    runner->failure = failure;
    if (fd < 0 && ++race->failed < race->count) {
        start_next(&race->head_start);
        return;
    }
    const struct runner *named = fd < 0 ? &race->runners[0] : runner;
    race->done(race->context, fd, &named->address, named->failure);
    race_cancel(race);
}

static void start_next(struct timer *timer)
{
    struct race *race = CONTAINER_OF(timer, struct race, head_start);
    if (race->started == race->count)
        return;
    struct runner *runner = &race->runners[race->started++];
    runner->dial = dial_start(race->loop, &runner->address, race->attempt, on_dialed, runner);
    if (race->started < race->count)
        timer_start(race->loop, timer, HEAD_START_US, start_next);
}

struct race *race_start(struct loop *loop, const struct address *addresses, size_t count, unsigned attempt,
                        race_done *done, void *context)
{
    struct race *race = memory_new(sizeof *race);
    *race = (struct race){.loop = loop, .count = count, .attempt = attempt, .done = done, .context = context};
    for (size_t i = 0; i < count; i++)
        race->runners[i] = (struct runner){race, .address = addresses[i]};
    start_next(&race->head_start);
    return race;
}
