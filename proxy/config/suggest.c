#include "config/suggest.h"

#include "config/options.h"
#include "config/text.h"

/* What Redis, twemproxy and predixy call the same things, and common guesses. */
static const struct {
    const char *other, *section, *name;
} other_names[] = {
    {"auth", "cluster", "password"},
    {"pass", "cluster", "password"},
    {"requirepass", "cluster", "password"},
    {"redis_auth", "cluster", "password"},
    {"username", "cluster", "user"},
    {"servers", "cluster", "seeds"},
    {"nodes", "cluster", "seeds"},
    {"hosts", "cluster", "seeds"},
    {"bind", "proxy", "listen"},
    {"port", "proxy", "listen"},
    {"threads", "proxy", "workers"},
    {"workerthreads", "proxy", "workers"},
    {"loglevel", "log", "level"},
    {"client_connections", "proxy", "max_clients"},
};

const struct option *suggest_option(const char *section, struct bytes name)
{
    const struct option *best = NULL;
    size_t best_score = SIZE_MAX;
    for (const struct option *option = option_table; option < option_table + option_count; option++) {
        size_t distance = text_distance(name, option->name);
        bool elsewhere = !section || strcmp(section, option->section) != 0;
        if (distance != SIZE_MAX && 2 * distance + elsewhere < best_score) {
            best = option;
            best_score = 2 * distance + elsewhere;
        }
    }
    for (size_t i = 0; !best && i < COUNT_OF(other_names); i++) {
        if (!text_is_name(name, other_names[i].other))
            continue;
        struct bytes ours = bytes_of(other_names[i].name);
        best = section ? options_find(bytes_of(section), ours) : NULL;
        best = best ? best : options_find(bytes_of(other_names[i].section), ours);
    }
    return best;
}

const char *suggest_section(struct bytes name)
{
    const char *best = NULL;
    size_t best_distance = SIZE_MAX;
    for (size_t i = 0; i < option_count; i++) {
        size_t distance = text_distance(name, option_table[i].section);
        if (distance < best_distance) {
            best = option_table[i].section;
            best_distance = distance;
        }
    }
    return best;
}
