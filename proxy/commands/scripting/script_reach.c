#include "commands/scripting/script_reach.h"

#include "base/memory.h"
#include "commands/scripting/lua_program.h"

enum {
    MOST_INDIRECTIONS = 16, /* of variables that stand for others */
    STEPS_PER_ITEM = 16,    /* the work that each token and argument pays for, in working out words */
    MOST_SOURCE_BYTES = 4 << 20,
    FREE_STEPS = 4096,
    BYTES_PER_STEP = 32,
    MOST_WORD_BYTES = 4096,  /* that are kept of a word; the rest counts as unknown */
    MOST_WORDS_OF_SCAN = 16, /* twice what it has with every option */
};

static const char *const node_wide_commands[] = {"KEYS", "SCAN", "DBSIZE", "FLUSHDB", "FLUSHALL"};
static const char *const dataless_commands[] = {"PUBLISH", "TIME", "PING", "ECHO"};
static const char *const options_of_scan[] = {"KEYS", "SCAN", "MATCH", "COUNT", "TYPE"};

#define FIND_IN(names, word) find_name(names, COUNT_OF(names), word)

static const char *find_name(const char *const *names, size_t count, struct bytes word)
{
    for (size_t i = 0; i < count; i++)
        if (bytes_is(word, names[i]))
            return names[i];
    return NULL;
}

/* Working out the words of a command */

struct script_reading {
    bool is_known, uses_data, has_unknown_command;
    uint64_t keys; /* a bit for each of the first arguments that is seen to be in a key */

    /* Lists of where the words of commands begin that have to be judged with the arguments. */
    struct buffer calls;
    struct buffer strings; /* which count only if some command is unknown */

    /* Kept only for those lists. */
    struct buffer source;
    struct lua_program program;
};

struct reader {
    const struct lua_program *program;
    const struct lua_tokens *tokens;
    const struct bytes *arguments;
    size_t count;
    bool has_tagged_argument;
    int slot; /* of the reach's tag */
    struct buffer word;
    uint64_t used; /* a bit for each argument that the word has asked for; the last bit for all the rest */
    size_t steps;  /* that are left; without them, words are unknown */
    bool has_unknown_command;
    struct script_reach reach;
};

/* What is known of the word in the reader. */
enum knowledge {
    WORD_ABSENT,
    WORD_WHOLE,
    WORD_START, /* which may be empty */
};

static bool take_steps(struct reader *reader, size_t count)
{
    reader->steps -= MIN_OF(count, reader->steps);
    return reader->steps > 0;
}

static bool is_table_of_arguments(const struct reader *reader, uint32_t at)
{
    const struct lua_token *token = lua_token(reader->tokens, at);
    return token->kind == LUA_NAME && token->text.length < MOST_WORD_BYTES &&
           bytes_equal(token->text, reader->program->arguments);
}

static bool read_index(const struct reader *reader, uint32_t at, const char *closer, uint64_t *index)
{
    struct bytes text = lua_token(reader->tokens, at)->text;
    return text.length < BYTES_PER_STEP && bytes_to_uint64(text, index) &&
           lua_is(reader->tokens, at + 1, closer);
}

/* For a token that follows a value. */
static bool ends_expression(const struct lua_tokens *tokens, uint32_t at)
{
    enum lua_kind kind = lua_token(tokens, at)->kind;
    return kind == LUA_NOTHING || lua_is_among(tokens, at, ", ; ) }") ||
           (kind == LUA_NAME && !lua_is_among(tokens, at, "and or"));
}

/* `index` counts from 1. */
static enum knowledge append_argument(struct reader *reader, uint64_t index)
{
    reader->used |= UINT64_C(1) << MIN_OF(index - 1, 63);
    if (index == 0 || index > reader->count)
        return WORD_ABSENT;
    struct bytes argument = reader->arguments[index - 1];
    buffer_append(&reader->word, (struct bytes){argument.data, MIN_OF(argument.length, MOST_WORD_BYTES)});
    return argument.length > MOST_WORD_BYTES ? WORD_START : WORD_WHOLE;
}

/* Appends terms that `..` joins, for as long as they are known. Of `a or b`, it takes the first that exists.
 */
/* NOLINTNEXTLINE(misc-no-recursion): at most MOST_INDIRECTIONS deep */
static enum knowledge append_expression(struct reader *reader, uint32_t at, unsigned depth)
{
    const struct lua_tokens *tokens = reader->tokens;
    while (depth < MOST_INDIRECTIONS && reader->word.length < MOST_WORD_BYTES && take_steps(reader, 1)) {
        struct lua_token term = *lua_token(tokens, at);
        uint64_t index = 0;
        bool is_argument = is_table_of_arguments(reader, at) && lua_is(tokens, at + 1, "[") &&
                           read_index(reader, at + 2, "]", &index);
        uint32_t next = is_argument ? at + 4 : MAX_OF(at, term.last) + 1;
        uint32_t value = lua_is(tokens, at, "(") ? at + 1 : lua_program_value_of(reader->program, at);
        enum knowledge known = WORD_START;
        if (!lua_is_among(tokens, next, ".. or") && !ends_expression(tokens, next))
            break;
        if (is_argument) {
            known = append_argument(reader, index);
        } else if ((term.kind == LUA_STRING || term.kind == LUA_NUMBER) &&
                   term.text.length < MOST_WORD_BYTES) {
            take_steps(reader, term.text.length / BYTES_PER_STEP);
            lua_append_value(&term, &reader->word);
            known = WORD_WHOLE;
        } else if (value) {
            known = append_expression(reader, value, depth + 1);
        }
        if (!lua_is(tokens, next, known == WORD_ABSENT ? "or" : "..") || known == WORD_START)
            return known;
        at = next + 1;
    }
    return WORD_START;
}

/* Reads one word, counted from 0, of the list of expressions that begins at `at`. */
static enum knowledge read_word(struct reader *reader, uint32_t at, unsigned number)
{
    const struct lua_tokens *tokens = reader->tokens;
    reader->word.length = 0;
    reader->used = 0;
    for (; take_steps(reader, 1); number--) {
        uint64_t first = 1;
        if (lua_is(tokens, at, "unpack") && is_table_of_arguments(reader, at + 2) &&
            (lua_is(tokens, at + 3, ")") || read_index(reader, at + 4, ")", &first)))
            return append_argument(reader, first + number);
        if (lua_is_among(tokens, at, "unpack ..."))
            return WORD_START;
        if (number == 0)
            return append_expression(reader, at, 0);
        uint32_t end = lua_skip_expression(tokens, at);
        take_steps(reader, end - at);
        if (!lua_is(tokens, end, ","))
            return WORD_ABSENT;
        at = end + 1;
    }
    return WORD_START;
}

/* Patterns */

static bool is_in_slot(const struct reader *reader, struct bytes pattern)
{
    return reader->slot != NO_ONE_SLOT && pattern_slot(pattern) == reader->slot;
}

/* Whether the tag's slot has every key that begins with the reader's word and `more`. */
static bool confines(struct reader *reader, struct bytes more)
{
    size_t length = reader->word.length;
    buffer_append(&reader->word, (struct bytes){more.data, MIN_OF(more.length, MOST_WORD_BYTES)});
    buffer_append(&reader->word, BYTES("*"));
    bool confined = take_steps(reader, reader->word.length / BYTES_PER_STEP) &&
                    is_in_slot(reader, buffer_bytes(&reader->word));
    reader->word.length = length;
    return confined;
}

/* Not a string that is compared, an index, or the tail of another. */
static bool is_free_string(const struct lua_tokens *tokens, uint32_t at)
{
    return lua_token(tokens, at)->kind == LUA_STRING && !lua_is_among(tokens, at - 1, "== ~= [ ..") &&
           !lua_is_among(tokens, at + 1, "== ~=");
}

/* Such as a function's name or flag. */
static bool is_in_registration(const struct lua_tokens *tokens, uint32_t at)
{
    uint32_t list = lua_token(tokens, at)->parent;
    return lua_is(tokens, list - 1, "register_function") || lua_is(tokens, list - 2, "flags") ||
           (lua_is(tokens, list, "{") && lua_is(tokens, list - 2, "register_function"));
}

/* Not a format that begins with another string; nor, without a star, a sentence or a word of a command. */
static bool may_begin_pattern(const struct lua_tokens *tokens, uint32_t at)
{
    const struct lua_token *token = lua_token(tokens, at);
    struct bytes text = {token->text.data, MIN_OF(token->text.length, MOST_WORD_BYTES)};
    if (!is_free_string(tokens, at) || text.length == 0 || bytes_start_with(text, "%s"))
        return false;
    bool is_word = lua_is_among(tokens, at - 1, "( ,") && lua_is(tokens, token->parent - 2, ".") &&
                   lua_is_among(tokens, token->parent - 1, "call pcall");
    return bytes_contain(text, "*") ||
           !(is_word || is_in_registration(tokens, at) || bytes_contain(text, " "));
}

/* A number is taken for a cursor or a count, unless the pattern has a start that it could follow. */
static bool confines_candidate(struct reader *reader, struct bytes text)
{
    uint64_t number = 0;
    return (reader->word.length == 0 && text.length < BYTES_PER_STEP && bytes_to_uint64(text, &number)) ||
           FIND_IN(options_of_scan, text) || confines(reader, text);
}

static bool confines_every_candidate(struct reader *reader)
{
    if (!reader->has_tagged_argument || !take_steps(reader, reader->count + reader->tokens->count))
        return false;
    for (size_t i = 0; i < reader->count; i++)
        if (!confines_candidate(reader, reader->arguments[i]))
            return false;
    for (uint32_t at = 1; at <= reader->tokens->count; at++)
        if (reader->program->runs[at] && may_begin_pattern(reader->tokens, at) &&
            !confines_candidate(reader, lua_token(reader->tokens, at)->text))
            return false;
    return true;
}

static bool is_confined_pattern(struct reader *reader, enum knowledge known)
{
    struct bytes word = buffer_bytes(&reader->word);
    if (!take_steps(reader, word.length / BYTES_PER_STEP))
        return false;
    bool is_undecided = reader->slot == NO_ONE_SLOT || !reader->reach.searches;
    if (is_undecided && !reader->used && !is_in_slot(reader, word) && script_find_tag(&word, 1).length > 0) {
        reader->has_tagged_argument = false; /* it no longer chooses the node */
        reader->reach.tag = script_find_tag(&word, 1);
        reader->slot = script_tag_slot(&reader->reach.tag);
    }
    if (known == WORD_WHOLE)
        return is_in_slot(reader, word);
    return confines(reader, BYTES("")) || confines_every_candidate(reader);
}

/* SCAN cursor [option value]... */
static bool is_confined_scan(struct reader *reader, uint32_t words)
{
    bool confined = false;
    for (unsigned number = 2; number < MOST_WORDS_OF_SCAN; number += 2) {
        enum knowledge known = read_word(reader, words, number);
        if (known == WORD_START) {
            reader->word.length = 0;
            return confined || confines_every_candidate(reader);
        }
        if (known == WORD_WHOLE && bytes_is(buffer_bytes(&reader->word), "match"))
            confined = is_confined_pattern(reader, read_word(reader, words, number + 1));
    }
    return confined;
}

/* Commands */

/* `words` is where the command's words begin, or 0. One without a pattern takes a tag as a choice of node. */
static void judge_command(struct reader *reader, struct bytes name, uint32_t words)
{
    const char *command = FIND_IN(node_wide_commands, name);
    if (!command || reader->reach.too_wide)
        return;
    bool confined = reader->has_tagged_argument;
    bool scans = strcmp(command, "SCAN") == 0;
    reader->word.length = 0;
    if (scans && words)
        confined = is_confined_scan(reader, words);
    else if (scans || strcmp(command, "KEYS") == 0)
        confined = is_confined_pattern(reader, words ? read_word(reader, words, 1) : WORD_START);
    reader->reach.searches = true;
    reader->reach.too_wide = confined ? NULL : command;
}

/* Takes the command's name from the reader. Returns whether it may use data. */
static bool note_command(struct reader *reader, enum knowledge known)
{
    bool uses_data = known != WORD_WHOLE || !FIND_IN(dataless_commands, buffer_bytes(&reader->word));
    reader->has_unknown_command |= known == WORD_START;
    reader->reach.uses_data |= uses_data;
    return uses_data;
}

static void judge_call(struct reader *reader, uint32_t words)
{
    enum knowledge known = read_word(reader, words, 0);
    if (note_command(reader, known) && known == WORD_WHOLE)
        judge_command(reader, buffer_bytes(&reader->word), words);
}

/* KEYS and SCAN are also common words, so they count only where the rest of the command follows. */
static const char *command_in_arguments(const struct reader *reader, size_t at)
{
    const char *command = FIND_IN(node_wide_commands, reader->arguments[at]);
    uint64_t cursor = 0;
    if (!command || !FIND_IN(options_of_scan, reader->arguments[at]))
        return command;
    bool is_followed = at + 1 < reader->count &&
                       (strcmp(command, "KEYS") == 0 || bytes_to_uint64(reader->arguments[at + 1], &cursor));
    return is_followed ? command : NULL;
}

static void judge_every_candidate(struct reader *reader, const struct buffer *strings)
{
    const uint32_t *places = (const uint32_t *)strings->data;
    reader->reach.uses_data = true;
    for (size_t i = 0; i < strings->length / sizeof *places; i++)
        judge_command(reader, lua_token(reader->tokens, places[i])->text,
                      lua_is(reader->tokens, places[i] + 1, ",") ? places[i] : 0);
    for (size_t i = 0; i < reader->count; i++)
        if (command_in_arguments(reader, i))
            judge_command(reader, reader->arguments[i], 0);
}

static void guess_from_arguments(struct reader *reader)
{
    struct script_reach *reach = &reader->reach;
    reach->uses_data = true;
    for (size_t i = 0; i < reader->count && !reach->too_wide; i++) {
        struct bytes argument = reader->arguments[i];
        bool is_pattern = argument.length < MOST_WORD_BYTES && bytes_contain(argument, "*") &&
                          !bytes_contain(argument, "\"") && !bytes_contain(argument, " ");
        const char *command = is_pattern ? "KEYS" : command_in_arguments(reader, i);
        bool confined = is_pattern ? is_in_slot(reader, argument) : reader->has_tagged_argument;
        reach->searches |= command != NULL;
        reach->too_wide = confined ? NULL : command;
    }
}

static struct reader start_reader(const struct lua_program *program, size_t count)
{
    return (struct reader){.program = program,
                           .tokens = &program->tokens,
                           .count = count,
                           .steps = FREE_STEPS + STEPS_PER_ITEM * (program->tokens.count + count)};
}

struct script_reach script_reach(const struct script_reading *reading, const struct bytes *arguments,
                                 size_t count)
{
    static const struct script_reading unknown;
    reading = reading ? reading : &unknown;
    struct reader reader = start_reader(&reading->program, count);
    reader.arguments = arguments;
    reader.has_unknown_command = reading->has_unknown_command;
    reader.reach.is_known = reading->is_known;
    reader.reach.uses_data = reading->uses_data;
    reader.reach.tag = script_find_tag(arguments, count);
    reader.slot = script_tag_slot(&reader.reach.tag);
    reader.has_tagged_argument = reader.slot != NO_ONE_SLOT;
    const uint32_t *calls = (const uint32_t *)reading->calls.data;
    for (size_t i = 0; i < reading->calls.length / sizeof *calls; i++)
        judge_call(&reader, calls[i]);
    if (!reading->is_known)
        guess_from_arguments(&reader);
    else if (reader.has_unknown_command)
        judge_every_candidate(&reader, &reading->strings);
    reader.reach.tag_is_key = reader.reach.searches;
    for (size_t i = 0; i < MIN_OF(count, 63); i++)
        reader.reach.tag_is_key |= (reading->keys >> i & 1) && script_find_tag(&arguments[i], 1).length > 0;
    buffer_free(&reader.word);
    return reader.reach;
}

/* Finding the calls */

static void add_place(struct buffer *list, uint32_t at)
{
    buffer_append(list, (struct bytes){(const char *)&at, sizeof at});
}

static void read_call(struct script_reading *reading, struct reader *reader, uint32_t words)
{
    enum knowledge known = read_word(reader, words, 0);
    if (reader->used || FIND_IN(node_wide_commands, buffer_bytes(&reader->word))) {
        add_place(&reading->calls, words);
    } else if (note_command(reader, known) && known == WORD_WHOLE) {
        read_word(reader, words, 1);
        struct bytes start = buffer_bytes(&reader->word);
        if (script_find_tag(&start, 1).length == 0) /* else that decides the slot, whatever follows */
            reading->keys |= reader->used;
    }
}

/* If x.call, x.pcall or x['call'] begins at `at`, the token after it; else 0. */
static uint32_t skip_caller(const struct lua_tokens *tokens, uint32_t at)
{
    const struct lua_token *field = lua_token(tokens, at + 2);
    if (lua_token(tokens, at)->kind != LUA_NAME ||
        (!bytes_equal(field->text, BYTES("call")) && !bytes_equal(field->text, BYTES("pcall"))))
        return 0;
    if (field->kind == LUA_STRING)
        return lua_is(tokens, at + 1, "[") ? at + 4 : 0;
    return lua_is(tokens, at + 1, ".") ? at + 3 : 0;
}

static bool is_alias(const struct reader *reader, uint32_t at)
{
    for (unsigned depth = 0; depth < MOST_INDIRECTIONS && (at = lua_program_value_of(reader->program, at));
         depth++) {
        uint32_t end = skip_caller(reader->tokens, at);
        if (!ends_expression(reader->tokens, end ? end : at + 1))
            return false;
        if (end)
            return true;
    }
    return false;
}

/* Looks at a token that may be redis.call, under any name. Where that is handed on, anything may call it. */
static void read_token(struct script_reading *reading, struct reader *reader, uint32_t at)
{
    const struct lua_tokens *tokens = reader->tokens;
    uint32_t next = skip_caller(tokens, at);
    if (!next && is_alias(reader, at))
        next = at + 1;
    if (!next)
        return;
    if (lua_is(tokens, next, "(") || (lua_is(tokens, at - 2, "pcall") && lua_is(tokens, next, ",")))
        read_call(reading, reader, next + 1);
    else if (lua_token(tokens, next)->kind == LUA_STRING)
        read_call(reading, reader, next);
    else if (!lua_program_is_named(reader->program, at) || !ends_expression(tokens, next))
        reader->has_unknown_command = true;
}

/* Not a later word of another command, part of a reply, or a KEYS or SCAN that nothing follows. */
static bool may_name_search(const struct lua_tokens *tokens, uint32_t at)
{
    const struct lua_token *token = lua_token(tokens, at);
    if (!is_free_string(tokens, at) || !FIND_IN(node_wide_commands, token->text))
        return false;
    bool follows_name =
        lua_is(tokens, at - 1, ",") && lua_token(tokens, token->parent + 1)->kind == LUA_STRING;
    bool is_reply = lua_is(tokens, token->parent, "{") && lua_is(tokens, token->parent - 1, "return");
    bool is_bare = FIND_IN(options_of_scan, token->text) && lua_is_among(tokens, at + 1, ") }");
    return !follows_name && !is_reply && !is_bare;
}

struct script_reading *script_reading_new(struct bytes source, struct bytes function)
{
    struct script_reading *reading = memory_new(sizeof *reading);
    if (source.length > MOST_SOURCE_BYTES)
        return reading;
    buffer_append(&reading->source, source);
    reading->is_known = lua_program_read(&reading->program, buffer_bytes(&reading->source), function);
    struct reader reader = start_reader(&reading->program, 0);
    for (uint32_t at = 1; reading->is_known && at <= reader.tokens->count; at++) {
        if (!reading->program.runs[at])
            continue;
        read_token(reading, &reader, at);
        if (may_name_search(reader.tokens, at))
            add_place(&reading->strings, at);
    }
    reading->uses_data = reader.reach.uses_data;
    reading->has_unknown_command = reader.has_unknown_command;
    buffer_free(&reader.word);
    if (reading->calls.length == 0 && reading->strings.length == 0) {
        lua_program_free(&reading->program);
        buffer_free(&reading->source);
    }
    return reading;
}

void script_reading_free(struct script_reading *reading)
{
    lua_program_free(&reading->program);
    buffer_free(&reading->source);
    buffer_free(&reading->calls);
    buffer_free(&reading->strings);
    free(reading);
}

size_t script_reading_size(const struct script_reading *reading)
{
    return sizeof *reading + reading->source.capacity + reading->calls.capacity + reading->strings.capacity +
           lua_program_size(&reading->program);
}
