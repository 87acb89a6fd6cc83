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

/* Makes `to` the head of all of `from`'s items, and leaves `from` empty. */
static inline void list_take(struct list *to, struct list *from)
{
    list_init(to);
    if (list_is_empty(from))
        return;
    *to = *from;
    to->next->previous = to->previous->next = to;
    list_init(from);
}
