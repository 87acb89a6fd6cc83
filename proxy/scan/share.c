#include "scan/share.h"

#include "base/clock.h"
#include "base/memory.h"

#include <pthread.h>

enum {
    CALENDARS = 4096,
    PROBES = 8,            /* places where a node's calendar may be */
    FIRST_KEYS_PER_US = 2, /* until a node has been timed */
    LONG_STEP_KEYS = 200,  /* a step's own trip tells little of the network from here on */
    FIRST_PINGS = 4,       /* the first may have to open a link */
    STEPS_FOR_A_PING = 16,
    REMEMBERED_KEYS = 50000 /* a node's pace is that of about the last so many */
};

/* A turn may start this early, so that a few short ones do not each wait for a timer. */
#define LEEWAY_US (3 * US_PER_MS)
#define DENSE_LEEWAY_US (200 * US_PER_MS)

/* About what a node spends on a report. */
#define QUESTION_US INT64_C(300)

/* After this long without use a calendar is begun afresh, since the node may be elsewhere by now. */
#define CALENDAR_LIFE_US (10 * US_PER_S)

/* A longer answer means that something else held up the node or the network. */
#define MOST_US_FOR_A_KEY INT64_C(100)
#define MOST_US_FOR_A_TURN (250 * US_PER_MS)

/* However small the share, a surprise puts later turns off by no more than this. Nor do all questions
 * together, which do not wait and could otherwise run up any debt. */
#define MOST_DEBT_US US_PER_S

struct calendar {
    uint64_t node;
    int64_t used_us, free_us, charged_us; /* the last is up to when its time is accounted for */
    int64_t shortest_trip_us, searched_until_us;
    uint64_t timed_keys, timed_us, long_steps;
};

struct node_share {
    pthread_mutex_t lock;
    struct calendar calendars[CALENDARS];
};

struct node_share *node_share_create(void)
{
    struct node_share *share = memory_new(sizeof *share);
    pthread_mutex_init(&share->lock, NULL);
    return share;
}

void node_share_destroy(struct node_share *share)
{
    pthread_mutex_destroy(&share->lock);
    free(share);
}

static uint64_t hash_of(const struct endpoint *node)
{
    return hash_number(bytes_hash(bytes_of(node->id), 0), 0);
}

/* Takes the lock. */
static struct calendar *open_calendar(struct node_share *share, uint64_t node, int64_t now_us)
{
    pthread_mutex_lock(&share->lock);
    struct calendar *found = &share->calendars[node % CALENDARS];
    for (size_t i = 1; i < PROBES && found->node != node; i++) {
        struct calendar *other = &share->calendars[(node + i) % CALENDARS];
        if (other->node == node || other->used_us < found->used_us)
            found = other;
    }
    if (found->node != node || now_us - MAX_OF(found->used_us, found->free_us) > CALENDAR_LIFE_US)
        *found = (struct calendar){node, .shortest_trip_us = INT64_MAX};
    found->used_us = now_us;
    return found;
}

/* A node spends about a tenth more than the trip shows, on what it does after it has answered. */
static int64_t with_pause(const struct turn *turn, int64_t busy_us)
{
    return busy_us * 110 / turn->percent;
}

/* Dense work keeps the calendar that far ahead, and a search would wait as long at each step. So beside a
 * search it has no more leeway than that. */
static int64_t take_place(struct calendar *calendar, bool is_dense, int64_t now_us)
{
    bool may_burst = is_dense && now_us >= calendar->searched_until_us;
    int64_t start_us = MAX_OF(now_us, calendar->free_us - (may_burst ? DENSE_LEEWAY_US : LEEWAY_US));
    if (!is_dense)
        calendar->searched_until_us = start_us + DENSE_LEEWAY_US;
    return start_us;
}

struct turn node_share_book(struct node_share *share, const struct endpoint *node, struct work work,
                            unsigned percent, int64_t now_us)
{
    uint64_t keys = work.keys;
    struct turn turn = {.keys = keys, .percent = percent, .start_us = now_us};
    if (percent >= 100)
        return turn;
    turn.node = hash_of(node);
    struct calendar *calendar = open_calendar(share, turn.node, now_us);
    /* Short steps are mostly overhead, so the first guess weighs as much as a middling one. */
    uint64_t likely_us = keys * (calendar->timed_us + 500) / (calendar->timed_keys + 500 * FIRST_KEYS_PER_US);
    turn.likely_us = MIN_OF((int64_t)likely_us, MOST_US_FOR_A_TURN);
    if (keys > 0)
        turn.start_us = take_place(calendar, work.is_dense, now_us);
    if (keys >= LONG_STEP_KEYS)
        turn.wants_ping =
            ++calendar->long_steps <= FIRST_PINGS || calendar->long_steps % STEPS_FOR_A_PING == 0;
    calendar->free_us = MAX_OF(calendar->free_us, now_us) + with_pause(&turn, turn.likely_us);
    pthread_mutex_unlock(&share->lock);
    return turn;
}

void node_share_settle(struct node_share *share, const struct turn *turn, int64_t sent_us, int64_t now_us)
{
    if (turn->percent >= 100)
        return;
    struct calendar *calendar = open_calendar(share, turn->node, now_us);
    /* Even the shortest trip has some of the node's own time in it. */
    int64_t trip_us = now_us - sent_us;
    trip_us -= MIN_OF(trip_us / 2, turn->keys > 0 ? (int64_t)turn->keys / FIRST_KEYS_PER_US : QUESTION_US);
    calendar->shortest_trip_us = MIN_OF(calendar->shortest_trip_us, trip_us);
    /* What is too long for this turn may be the work of the next, which the node answers in one go. */
    int64_t began_us = MIN_OF(MAX_OF(sent_us + calendar->shortest_trip_us, calendar->charged_us), now_us);
    int64_t most_us = MIN_OF(US_PER_MS + MOST_US_FOR_A_KEY * (int64_t)turn->keys, MOST_US_FOR_A_TURN);
    int64_t busy_us = MIN_OF(now_us - began_us, most_us);
    calendar->charged_us = began_us + busy_us;
    int64_t room_us = MOST_DEBT_US - (turn->keys > 0 ? 0 : MAX_OF(calendar->free_us - now_us, 0));
    calendar->free_us += MIN_OF(with_pause(turn, busy_us - turn->likely_us), MAX_OF(room_us, 0));
    if (turn->keys > 0) {
        unsigned halves = calendar->timed_keys > REMEMBERED_KEYS;
        calendar->timed_keys = (calendar->timed_keys >> halves) + turn->keys;
        calendar->timed_us = (calendar->timed_us >> halves) + (uint64_t)busy_us;
    }
    pthread_mutex_unlock(&share->lock);
}

void node_share_cancel(struct node_share *share, const struct turn *turn, int64_t now_us)
{
    if (turn->percent >= 100)
        return;
    open_calendar(share, turn->node, now_us)->free_us -= with_pause(turn, turn->likely_us);
    pthread_mutex_unlock(&share->lock);
}
