#include "commands/pubsub/subscriptions.h"

#include "base/memory.h"
#include "commands/pubsub/events.h"

bool subscription_is_wide(enum kind kind, struct bytes name)
{
    return kind == KIND_PATTERN ? events_fit_pattern(name) : kind == KIND_CHANNEL && events_use_channel(name);
}

static void *take_memory(struct subscriptions *subscriptions, size_t size)
{
    session_charge(subscriptions->session, &subscriptions->charge, subscriptions->charge.bytes + size);
    return memory_new(size);
}

static void give_memory(struct subscriptions *subscriptions, void *memory, size_t size)
{
    session_charge(subscriptions->session, &subscriptions->charge, subscriptions->charge.bytes - size);
    free(memory);
}

/* Holdings */

static struct holding *find_holding(const struct holdings *holder, const struct subscription *subscription)
{
    list_each(item, &subscription->holdings) {
        struct holding *holding = CONTAINER_OF(item, struct holding, in_subscription);
        if (holding->holder == holder)
            return holding;
    }
    return NULL;
}

static void free_holding(struct subscriptions *subscriptions, struct holding *holding)
{
    holding->holder->wide_count -= list_is_linked(&holding->subscription->in_wide);
    list_remove(&holding->in_subscription);
    list_remove(&holding->in_holdings);
    give_memory(subscriptions, holding, sizeof *holding);
}

bool subscriptions_hold(struct subscriptions *subscriptions, struct holdings *holder,
                        struct subscription *subscription)
{
    if (find_holding(holder, subscription))
        return false;
    struct holding *holding = take_memory(subscriptions, sizeof *holding);
    holding->subscription = subscription;
    holding->holder = holder;
    list_append(&subscription->holdings, &holding->in_subscription);
    list_append(&holder->all, &holding->in_holdings);
    holder->wide_count += list_is_linked(&subscription->in_wide);
    return true;
}

bool subscriptions_let_go(struct subscriptions *subscriptions, const struct holdings *holder,
                          const struct subscription *subscription)
{
    struct holding *holding = find_holding(holder, subscription);
    if (!holding)
        return false;
    free_holding(subscriptions, holding);
    return true;
}

void subscriptions_let_all_go(struct subscriptions *subscriptions, struct holdings *holder)
{
    list_each(item, &holder->all)
        free_holding(subscriptions, CONTAINER_OF(item, struct holding, in_holdings));
}

/* Subscriptions */

void subscriptions_init(struct subscriptions *subscriptions, struct session *session)
{
    *subscriptions = (struct subscriptions){.session = session};
    for (size_t kind = 0; kind < KIND_COUNT; kind++)
        list_init(&subscriptions->by_kind[kind]);
    list_init(&subscriptions->wide);
}

void subscriptions_clear(struct subscriptions *subscriptions)
{
    for (size_t kind = 0; kind < KIND_COUNT; kind++)
        list_each(item, &subscriptions->by_kind[kind])
            subscriptions_remove(subscriptions, CONTAINER_OF(item, struct subscription, in_kind));
}

struct subscription *subscriptions_find(const struct subscriptions *subscriptions, enum kind kind,
                                        struct bytes name)
{
    return (struct subscription *)table_find(&subscriptions->by_name[kind], name);
}

struct subscription *subscriptions_get(struct subscriptions *subscriptions, enum kind kind, struct bytes name)
{
    struct subscription *subscription = subscriptions_find(subscriptions, kind, name);
    if (subscription)
        return subscription;
    subscription = take_memory(subscriptions, sizeof *subscription + name.length);
    memcpy(subscription->name, name.data, name.length);
    subscription->entry.key = (struct bytes){subscription->name, name.length};
    subscription->kind = kind;
    list_init(&subscription->holdings);
    table_add(&subscriptions->by_name[kind], &subscription->entry);
    list_append(&subscriptions->by_kind[kind], &subscription->in_kind);
    if (subscription_is_wide(kind, name)) {
        list_append(&subscriptions->wide, &subscription->in_wide);
        subscriptions->wide_count++;
    }
    return subscription;
}

void subscriptions_remove(struct subscriptions *subscriptions, struct subscription *subscription)
{
    list_each(item, &subscription->holdings)
        free_holding(subscriptions, CONTAINER_OF(item, struct holding, in_subscription));
    subscriptions->wide_count -= list_is_linked(&subscription->in_wide);
    list_remove(&subscription->in_wide);
    list_remove(&subscription->in_kind);
    table_remove(&subscriptions->by_name[subscription->kind], &subscription->entry);
    give_memory(subscriptions, subscription, sizeof *subscription + subscription->entry.key.length);
}
