/* An intrusive, circular, doubly linked list. A zeroed item is in no list; a head needs list_init. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

struct list {
    struct list *next, *previous;
};

#define CONTAINER_OF(pointer, type, member) ((type *)(void *)((char *)(pointer)-offsetof(type, member)))

/* The body may remove the current item, and no other. */
#define list_each(item, head)                                                             \
    for (struct list *item = (head)->next, *item##_next = (item)->next; (item) != (head); \
         (item) = item##_next, item##_next = (item)->next)

static inline void list_init(struct list *head)
{
    head->next = head->previous = head;
}

static inline bool list_is_empty(const struct list *head)
{
    return head->next == head;
}

static inline bool list_is_linked(const struct list *item)
{
    return item->next != NULL;
}

/* Puts `item` just before `head`, which may also be another item. */
static inline void list_append(struct list *head, struct list *item)
{
    item->next = head;
    item->previous = head->previous;
    head->previous->next = item;
    head->previous = item;
}

/* Does nothing to an item that is in no list. */
static inline void list_remove(struct list *item)
{
    if (!item->next)
        return;
    item->previous->next = item->next;
    item->next->previous = item->previous;
    item->next = item->previous = NULL;
}

/* Removes and returns the first item, or returns NULL. */
static inline struct list *list_pop(struct list *head)
{
    struct list *item = head->next;
    if (item == head)
        return NULL;
    head->next = item->next;
    item->next->previous = head;
    item->next = item->previous = NULL;
    return item;
}

/* Moves all of `from`'s items to the end of `to`. */
static inline void list_join(struct list *to, struct list *from)
{
    if (list_is_empty(from))
        return;
    from->next->previous = to->previous;
    to->previous->next = from->next;
    from->previous->next = to;
    to->previous = from->previous;
    list_init(from);
}

/* Makes `to` the head of all of `from`'s items, and leaves `from` empty. */
static inline void list_take(struct list *to, struct list *from)
{
    list_init(to);
    list_join(to, from);
}
