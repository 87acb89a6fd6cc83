#include "commands/scripting/script_tag.h"

#include "cluster/slot.h"

#include <ctype.h>

/* What stands before the tag is kept if it may be a key's, since users' rights go by that. */
static struct bytes tag_of(struct bytes word)
{
    const char *start = word.data;
    const char *open = NULL;
    for (const char *at = word.data; at < word.data + word.length; at++) {
        if (iscntrl((unsigned char)*at) || *at == '"' || (open && (*at == '\'' || *at == ';')))
            break;
        if (open && *at == '}') {
            if (at - start >= SCRIPT_TAG_BYTES || memchr(start, ' ', (size_t)(open - start)))
                start = open;
            bool is_tag = at > open + 1 && open[1] != ' ' && at - start < SCRIPT_TAG_BYTES;
            return (struct bytes){start, is_tag ? (size_t)(at + 1 - start) : 0};
        }
        open = !open && *at == '{' ? at : open;
    }
    return BYTES("");
}

int script_tag_slot(const struct script_tag *tag)
{
    return tag->length > 0 ? slot_of_key((struct bytes){tag->text, tag->length}) : NO_ONE_SLOT;
}

struct script_tag script_find_tag(const struct bytes *arguments, size_t count)
{
    struct script_tag found = {0};
    int slot = NO_ONE_SLOT;
    for (size_t i = 0; i < count; i++) {
        struct bytes tag = tag_of(arguments[i]);
        if (tag.length > 0 && found.length == 0) {
            memcpy(found.text, tag.data, tag.length);
            found.length = tag.length;
            slot = slot_of_key(tag);
        } else if (tag.length > 0 && slot_of_key(tag) != slot) {
            return (struct script_tag){0};
        }
    }
    return found;
}
