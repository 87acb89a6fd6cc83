#include "config/arguments.h"

#include "config/suggest.h"
#include "config/text.h"

#define NAME_LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ._-"

enum flag_kind {
    FLAG_OPTION,
    FLAG_FILE,
    FLAG_CHECK,
    FLAG_DOCTOR,
    FLAG_TAKEOVER,
    FLAG_HELP,
    FLAG_VERSION
};

static const struct flag {
    const char *name;
    enum flag_kind kind;
    const char *section, *option; /* what a FLAG_OPTION is short for */
} flags[] = {
    {"--seed", FLAG_OPTION, "cluster", "seeds"},
    {"--listen", FLAG_OPTION, "proxy", "listen"},
    {"--config", .kind = FLAG_FILE},
    {"-c", .kind = FLAG_FILE},
    {"--check", .kind = FLAG_CHECK},
    {"--doctor", .kind = FLAG_DOCTOR},
    {"--takeover", .kind = FLAG_TAKEOVER},
    {"--help", .kind = FLAG_HELP},
    {"-h", .kind = FLAG_HELP},
    {"--version", .kind = FLAG_VERSION},
    {"-V", .kind = FLAG_VERSION},
};

struct argument {
    struct bytes name;
    enum flag_kind kind;
    const struct option *option;
    const char *value;
};

/* The section and name in `--section.name`. Without a dot, the section is empty. */
static struct bytes split_flag(struct bytes flag, struct bytes *name)
{
    *name = bytes_skip(flag, bytes_start_with(flag, "--") ? 2 : 1);
    return bytes_contain(*name, ".") ? bytes_split(name, '.') : BYTES("");
}

static bool identify(struct argument *argument)
{
    for (const struct flag *flag = flags; flag < flags + COUNT_OF(flags); flag++) {
        if (!bytes_equal(argument->name, bytes_of(flag->name)))
            continue;
        argument->kind = flag->kind;
        if (flag->kind == FLAG_OPTION)
            argument->option = options_find(bytes_of(flag->section), bytes_of(flag->option));
        return true;
    }
    struct bytes name;
    struct bytes section = split_flag(argument->name, &name);
    argument->kind = FLAG_OPTION;
    argument->option = options_find(section, name);
    return argument->option != NULL;
}

static const char *suggest_flag(struct bytes name)
{
    for (const struct flag *flag = flags; flag < flags + COUNT_OF(flags); flag++)
        if (flag->name[1] == '-' && text_distance(name, flag->name + 2) != SIZE_MAX)
            return flag->name;
    return NULL;
}

static void report_unknown(struct bytes written, struct buffer *errors)
{
    struct bytes name;
    struct bytes section = split_flag(written, &name);
    const struct option *meant = suggest_option(suggest_section(section), name);
    const char *flag = section.length == 0 ? suggest_flag(name) : NULL;

    /* What follows a short flag or the word "password" without a space may be a password. */
    bool known = meant || flag;
    const char *password = memmem(written.data, written.length, "password", strlen("password"));
    if (!known && !bytes_start_with(written, "--"))
        written.length = MIN_OF(written.length, (size_t)2);
    else if (!known && password)
        written.length = (size_t)(password - written.data) + strlen("password");

    buffer_printf(errors, "unknown option %.*s; ", (int)written.length, written.data);
    if (flag)
        buffer_printf(errors, "did you mean %s?\n", flag);
    else if (meant)
        buffer_printf(errors, "did you mean --%s.%s?\n", meant->section, meant->name);
    else
        buffer_printf(errors, "respan --help lists the options\n");
}

/* Reads the argument at `*next` with its value, and moves past them. */
static bool take_argument(const struct config_source *source, int *next, struct argument *out,
                          struct buffer *errors)
{
    const char *word = source->argv[(*next)++];
    *out = (struct argument){.name = {word, strspn(word, NAME_LETTERS)}};
    const char *after = word + out->name.length;
    if (word[0] != '-') {
        /* It is not quoted, since it may be the second word of a password. */
        buffer_printf(
            errors,
            "argument %d is not an option; name a file with -c FILE and a node with --seed HOST:PORT\n",
            *next - 1);
        return false;
    }
    if (!identify(out)) {
        report_unknown(out->name, errors);
        return false;
    }

    bool takes_value = out->kind == FLAG_OPTION || out->kind == FLAG_FILE;
    bool last = *next == source->argc;
    if (takes_value && after[0] == '=')
        out->value = after + 1;
    else if (out->option && out->option->type == OPTION_SWITCH && !after[0] &&
             (last || source->argv[*next][0] == '-'))
        out->value = "yes";
    else if (takes_value && !after[0] && !last)
        out->value = source->argv[(*next)++];
    if (takes_value ? out->value != NULL : !after[0])
        return true;
    buffer_printf(errors, "%.*s %s\n", (int)out->name.length, word,
                  takes_value ? "needs a value, after a space or =" : "takes no value");
    return false;
}

bool arguments_parse(int argc, char **argv, struct arguments *out, struct buffer *errors)
{
    *out = (struct arguments){.source = {.argc = argc, .argv = argv}};
    struct argument argument;
    for (int next = 1; next < argc;) {
        if (!take_argument(&out->source, &next, &argument, errors))
            return false;
        switch (argument.kind) {
        case FLAG_OPTION:
            break;
        case FLAG_FILE:
            if (out->source.path) {
                buffer_printf(errors, "-c is given twice; respan reads one file\n");
                return false;
            }
            out->source.path = argument.value;
            break;
        case FLAG_CHECK:
        case FLAG_DOCTOR: {
            enum action action = argument.kind == FLAG_CHECK ? ACTION_CHECK : ACTION_DOCTOR;
            if (out->action != ACTION_RUN && out->action != action) {
                buffer_printf(errors,
                              "give --check or --doctor, not both; --doctor checks the settings too\n");
                return false;
            }
            out->action = action;
            break;
        }
        case FLAG_TAKEOVER:
            out->takeover = true;
            break;
        case FLAG_HELP:
        case FLAG_VERSION:
            out->action = argument.kind == FLAG_HELP ? ACTION_HELP : ACTION_VERSION;
            return true;
        }
    }
    return true;
}

void arguments_apply(const struct config_source *source, struct draft *draft)
{
    struct argument argument;
    for (int next = 1; next < source->argc;) {
        if (!take_argument(source, &next, &argument, draft->errors)) {
            draft->error_count++;
            return;
        }
        struct origin origin = {.layer = LAYER_COMMAND_LINE, .name = argument.name};
        if (argument.option && option_is_list(argument.option))
            draft_extend(draft, argument.option, bytes_of(argument.value), origin);
        else if (argument.option)
            draft_set(draft, argument.option, bytes_of(argument.value), origin);
    }
}

void arguments_help(struct buffer *out)
{
    buffer_append(out,
                  BYTES("Usage: respan -c FILE [OPTION]...\n"
                        "       respan --seed HOST:PORT [--listen HOST:PORT] [OPTION]...\n"
                        "\n"
                        "Makes a Redis or Valkey Cluster look like one server.\n"
                        "\n"
                        "  -c, --config FILE     read settings from an INI file\n"
                        "  --seed HOST:PORT      any node of the cluster; may be repeated\n"
                        "  --listen ADDRESS      HOST:PORT or a socket's path; may be repeated\n"
                        "  --SECTION.NAME VALUE  set any option below, as RESPAN_SECTION_NAME also does\n"
                        "  --check               print the effective settings and exit; contacts nothing\n"
                        "  --doctor              contact the cluster, say what would not work, and exit\n"
                        "  --takeover            take over the sockets of a running respan, which drains\n"
                        "  -h, --help            print this and exit\n"
                        "  -V, --version         print the version and exit\n"
                        "\n"
                        "Options and their defaults, explained in respan.ini(5):\n"));
    for (size_t i = 0; i < option_count; i++) {
        const struct option *option = &option_table[i];
        if (i == 0 || strcmp(option->section, option[-1].section) != 0)
            buffer_printf(out, "\n  [%s]\n", option->section);
        buffer_printf(out, "  %s =%s%s\n", option->name, option->default_value[0] ? " " : "",
                      option->default_value);
    }
}
