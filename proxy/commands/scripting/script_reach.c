#include "commands/scripting/script_reach.h"

#include "cluster/slot.h"
#include "commands/scripting/lua_program.h"

#include <ctype.h>

enum {
    MOST_INDIRECTIONS = 16,  /* of variables that stand for others */
    MOST_STEPS = 1 << 22,    /* tokens and arguments looked at, in working out words */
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

/* Tags */

static bool has_tag(struct bytes argument)
{
    const char *open = NULL;
    for (const char *at = argument.data; at < argument.data + argument.length; at++) {
        if (iscntrl((unsigned char)*at) || *at == '"' || (open && (*at == '\'' || *at == ';')))
            return false;
        if (open && *at == '}')
            return at > open + 1 && open[1] != ' ';
        open = !open && *at == '{' ? at : open;
    }
    return false;
}

size_t script_find_tag(const struct bytes *arguments, size_t count)
{
    size_t found = count;
    uint16_t slot = 0;
    for (size_t i = 0; i < count; i++) {
        if (!has_tag(arguments[i]))
            continue;
        if (found == count) {
            found = i;
            slot = slot_of_key(arguments[i]);
        } else if (slot_of_key(arguments[i]) != slot) {
            return count;
        }
    }
    return found;
}

/* Working out the words of a command */

struct reader {
    const struct script_run *run;
    struct lua_program program;
    const struct lua_tokens *tokens;
    struct buffer word;
    size_t steps;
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
    reader->steps += count;
    return reader->steps < MOST_STEPS;
}

static bool is_table_of_arguments(const struct reader *reader, uint32_t at)
{
    const struct lua_token *token = lua_token(reader->tokens, at);
    return token->kind == LUA_NAME && bytes_equal(token->text, reader->program.arguments);
}

static bool read_index(const struct reader *reader, uint32_t at, const char *closer, uint64_t *index)
{
    return bytes_to_uint64(lua_token(reader->tokens, at)->text, index) &&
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
    reader->reach.is_constant = false;
    if (index == 0 || index > reader->run->count)
        return WORD_ABSENT;
    struct bytes argument = reader->run->arguments[index - 1];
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
        uint32_t value = lua_is(tokens, at, "(") ? at + 1 : lua_program_value_of(&reader->program, at);
        enum knowledge known = WORD_START;
        if (!lua_is_among(tokens, next, ".. or") && !ends_expression(tokens, next))
            break;
        if (is_argument) {
            known = append_argument(reader, index);
        } else if ((term.kind == LUA_STRING || term.kind == LUA_NUMBER) &&
                   term.text.length < MOST_WORD_BYTES) {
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
    for (;; number--) {
        uint64_t first = 1;
        if (lua_is(tokens, at, "unpack") && is_table_of_arguments(reader, at + 2) &&
            (lua_is(tokens, at + 3, ")") || read_index(reader, at + 4, ")", &first)))
            return append_argument(reader, first + number);
        if (lua_is_among(tokens, at, "unpack ..."))
            return WORD_START;
        if (number == 0)
            return append_expression(reader, at, 0);
        uint32_t end = lua_skip_expression(tokens, at);
        if (!take_steps(reader, end - at))
            return WORD_START;
        if (!lua_is(tokens, end, ","))
            return WORD_ABSENT;
        at = end + 1;
    }
}

/* Patterns */

/* Whether the tag's slot has every key that begins with the reader's word and `more`. */
static bool confines(struct reader *reader, struct bytes more)
{
    size_t length = reader->word.length;
    buffer_append(&reader->word, (struct bytes){more.data, MIN_OF(more.length, MOST_WORD_BYTES)});
    buffer_append(&reader->word, BYTES("*"));
    bool confined = take_steps(reader, reader->word.length) &&
                    pattern_slot(buffer_bytes(&reader->word)) == reader->run->slot;
    reader->word.length = length;
    return confined;
}

/* A string with a star that is neither the tail of something nor a format. */
static bool is_whole_pattern(const struct lua_tokens *tokens, uint32_t at)
{
    const struct lua_token *token = lua_token(tokens, at);
    return token->kind == LUA_STRING && !lua_is(tokens, at - 1, "..") && bytes_contain(token->text, "*") &&
           !bytes_contain(token->text, "%");
}

static bool confines_every_candidate(struct reader *reader)
{
    if (!take_steps(reader, reader->run->count + reader->tokens->count))
        return false;
    for (size_t i = 0; i < reader->run->count; i++) {
        struct bytes argument = reader->run->arguments[i];
        uint64_t number = 0;
        if (!bytes_to_uint64(argument, &number) && !FIND_IN(options_of_scan, argument) &&
            !confines(reader, argument))
            return false;
    }
    for (uint32_t at = 1; at <= reader->tokens->count; at++)
        if (reader->program.runs[at] && is_whole_pattern(reader->tokens, at) &&
            !confines(reader, lua_token(reader->tokens, at)->text))
            return false;
    return true;
}

static bool is_confined_pattern(struct reader *reader, enum knowledge known)
{
    if (known == WORD_WHOLE)
        return pattern_slot(buffer_bytes(&reader->word)) == reader->run->slot;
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
    bool confined = reader->run->slot != NO_ONE_SLOT;
    bool scans = strcmp(command, "SCAN") == 0;
    reader->word.length = 0;
    if (confined && scans && words)
        confined = is_confined_scan(reader, words);
    else if (confined && (scans || strcmp(command, "KEYS") == 0))
        confined = is_confined_pattern(reader, words ? read_word(reader, words, 1) : WORD_START);
    reader->reach.searches = true;
    reader->reach.too_wide = confined ? NULL : command;
}

static void judge_call(struct reader *reader, uint32_t words)
{
    enum knowledge known = read_word(reader, words, 0);
    struct bytes name = buffer_bytes(&reader->word);
    reader->has_unknown_command |= known == WORD_START;
    reader->reach.uses_data |= known != WORD_WHOLE || !FIND_IN(dataless_commands, name);
    if (known == WORD_WHOLE)
        judge_command(reader, name, words);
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
    for (unsigned depth = 0; depth < MOST_INDIRECTIONS && (at = lua_program_value_of(&reader->program, at));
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
static void judge_token(struct reader *reader, uint32_t at)
{
    const struct lua_tokens *tokens = reader->tokens;
    uint32_t next = skip_caller(tokens, at);
    if (!next && is_alias(reader, at) && !lua_is(tokens, at + 1, "="))
        next = at + 1;
    if (!next)
        return;
    if (lua_is(tokens, next, "(") || (lua_is(tokens, at - 2, "pcall") && lua_is(tokens, next, ",")))
        judge_call(reader, next + 1);
    else if (lua_token(tokens, next)->kind == LUA_STRING)
        judge_call(reader, next);
    else if (!lua_is(tokens, at - 1, "=") || !is_alias(reader, at - 2))
        reader->has_unknown_command = true;
}

/* Not a string that is compared, an index, or a later word of another command. */
static bool may_name_command(const struct lua_tokens *tokens, uint32_t at)
{
    const struct lua_token *token = lua_token(tokens, at);
    bool follows_name =
        lua_is(tokens, at - 1, ",") && lua_token(tokens, token->parent + 1)->kind == LUA_STRING;
    return token->kind == LUA_STRING && !follows_name && !lua_is_among(tokens, at - 1, "== ~= [ ..");
}

static void judge_every_candidate(struct reader *reader)
{
    const struct lua_tokens *tokens = reader->tokens;
    reader->reach.uses_data = true;
    reader->reach.is_constant = false;
    for (uint32_t at = 1; at <= tokens->count; at++)
        if (reader->program.runs[at] && may_name_command(tokens, at))
            judge_command(reader, lua_token(tokens, at)->text, lua_is(tokens, at + 1, ",") ? at : 0);
    for (size_t i = 0; i < reader->run->count; i++)
        judge_command(reader, reader->run->arguments[i], 0);
}

static struct script_reach guess_from_arguments(const struct script_run *run)
{
    struct script_reach reach = {.uses_data = true};
    for (size_t i = 0; i < run->count && !reach.too_wide; i++) {
        struct bytes argument = run->arguments[i];
        bool is_pattern = argument.length < MOST_WORD_BYTES && bytes_contain(argument, "*") &&
                          !bytes_contain(argument, "\"");
        const char *command = is_pattern ? "KEYS" : FIND_IN(node_wide_commands, argument);
        bool confined = run->slot != NO_ONE_SLOT && (!is_pattern || pattern_slot(argument) == run->slot);
        reach.searches |= command != NULL;
        reach.too_wide = confined ? NULL : command;
    }
    return reach;
}

struct script_reach script_reach(const struct script_run *run)
{
    if (!run->source.data)
        return guess_from_arguments(run);
    struct reader reader = {.run = run, .reach = {.is_known = true, .is_constant = true}};
    reader.tokens = &reader.program.tokens;
    if (lua_program_read(&reader.program, run->source, run->function)) {
        for (uint32_t at = 1; at <= reader.tokens->count; at++)
            if (reader.program.runs[at])
                judge_token(&reader, at);
        if (reader.has_unknown_command)
            judge_every_candidate(&reader);
        reader.reach.is_constant &= !reader.reach.searches;
    } else {
        reader.reach = guess_from_arguments(run);
    }
    lua_program_free(&reader.program);
    buffer_free(&reader.word);
    return reader.reach;
}
