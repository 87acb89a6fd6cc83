#include "commands/scripting/lua_tokens.h"

#include <ctype.h>

static char byte_at(struct bytes text, size_t at)
{
    return (char)(at < text.length ? text.data[at] : 0);
}

static struct bytes take(struct bytes *rest, size_t count)
{
    struct bytes taken = {rest->data, MIN_OF(count, rest->length)};
    *rest = bytes_skip(*rest, taken.length);
    return taken;
}

/* The length of a long bracket such as [==[ or ]] at the start of `text`, or 0. */
static size_t measure_bracket(struct bytes text, char bracket)
{
    if (byte_at(text, 0) != bracket)
        return 0;
    size_t length = 1;
    while (byte_at(text, length) == '=')
        length++;
    return byte_at(text, length) == bracket ? length + 1 : 0;
}

static struct bytes take_long_string(struct bytes *rest)
{
    size_t bracket = take(rest, measure_bracket(*rest, '[')).length;
    take(rest, byte_at(*rest, 0) == '\r');
    take(rest, byte_at(*rest, 0) == '\n');
    size_t length = 0;
    while (length < rest->length && measure_bracket(bytes_skip(*rest, length), ']') != bracket)
        length++;
    struct bytes text = take(rest, length);
    take(rest, bracket);
    return text;
}

static struct bytes take_quoted_string(struct bytes *rest)
{
    char quote = take(rest, 1).data[0];
    size_t length = 0;
    while (length < rest->length && rest->data[length] != quote)
        length += rest->data[length] == '\\' ? 2 : 1;
    struct bytes text = take(rest, length);
    take(rest, 1);
    return text;
}

static void skip_line(struct bytes *rest)
{
    while (rest->length > 0 && rest->data[0] != '\n' && rest->data[0] != '\r')
        take(rest, 1);
}

static void skip_blanks(struct bytes *rest)
{
    while (isspace((unsigned char)byte_at(*rest, 0)) || bytes_start_with(*rest, "--")) {
        if (take(rest, 1).data[0] != '-')
            continue;
        take(rest, 1);
        if (measure_bracket(*rest, '[') > 0)
            take_long_string(rest);
        else
            skip_line(rest);
    }
}

static struct lua_token take_token(struct bytes *rest)
{
    char first = rest->data[0];
    if (first == '"' || first == '\'')
        return (struct lua_token){.kind = LUA_STRING, .text = take_quoted_string(rest), .has_escapes = true};
    if (measure_bracket(*rest, '[') > 0)
        return (struct lua_token){.kind = LUA_STRING, .text = take_long_string(rest)};
    bool is_number = isdigit((unsigned char)first);
    size_t length = 0;
    for (char next = first; isalnum((unsigned char)next) || next == '_' || (is_number && next == '.');)
        next = byte_at(*rest, ++length);
    if (length > 0)
        return (struct lua_token){.kind = is_number ? LUA_NUMBER : LUA_NAME, .text = take(rest, length)};
    while (length < strlen("...") && byte_at(*rest, length) == '.')
        length++;
    bool compares =
        (first == '=' || first == '~' || first == '<' || first == '>') && byte_at(*rest, 1) == '=';
    return (struct lua_token){.kind = LUA_SYMBOL, .text = take(rest, compares ? 2 : MAX_OF(length, 1))};
}

bool lua_is_among(const struct lua_tokens *tokens, uint32_t at, const char *texts)
{
    const struct lua_token *token = lua_token(tokens, at);
    if (token->kind == LUA_STRING || token->kind == LUA_NOTHING || !strchr(texts, token->text.data[0]))
        return false;
    for (struct bytes rest = bytes_of(texts); rest.length > 0;)
        if (bytes_equal(bytes_split(&rest, ' '), token->text))
            return true;
    return false;
}

static void add_token(struct lua_tokens *tokens, struct lua_token token)
{
    buffer_append(&tokens->items, (struct bytes){(const char *)&token, sizeof token});
}

bool lua_tokens_read(struct lua_tokens *tokens, struct bytes source)
{
    *tokens = (struct lua_tokens){0};
    add_token(tokens, (struct lua_token){.text = BYTES("")});
    if (bytes_start_with(source, "#!"))
        skip_line(&source);
    uint32_t open = 0;
    for (skip_blanks(&source); source.length > 0 && tokens->count < LUA_MAX_TOKENS; skip_blanks(&source)) {
        struct lua_token token = take_token(&source);
        uint32_t at = token.last = ++tokens->count;
        token.parent = open;
        add_token(tokens, token);
        if (lua_is_among(tokens, at, "( [ { function if do repeat")) {
            open = at;
        } else if (open > 0 && lua_is_among(tokens, at, ") ] } end until")) {
            ((struct lua_token *)tokens->items.data)[open].last = at;
            open = lua_token(tokens, open)->parent;
        }
    }
    return source.length == 0;
}

void lua_tokens_free(struct lua_tokens *tokens)
{
    buffer_free(&tokens->items);
}

/* Nothing need stand between two statements, so an expression also ends where a name follows a value. */
uint32_t lua_skip_expression(const struct lua_tokens *tokens, uint32_t at)
{
    for (bool after_value = false; at <= tokens->count; at = MAX_OF(at, lua_token(tokens, at)->last) + 1) {
        bool is_name = lua_token(tokens, at)->kind == LUA_NAME;
        bool is_operator = is_name ? lua_is_among(tokens, at, "and or not")
                                   : lua_is_among(tokens, at, ".. . : + - * / % ^ # == ~= < > <= >=");
        if (lua_is_among(tokens, at, ", ; = ) ] } end") || (after_value && is_name && !is_operator))
            break;
        after_value = !is_operator;
    }
    return at;
}

/* `rest` follows a backslash. */
static char take_escape(struct bytes *rest)
{
    static const char letters[] = "abfnrtv";
    unsigned code = 0;
    size_t digits = 0;
    for (; digits < 3 && isdigit((unsigned char)byte_at(*rest, 0)); digits++)
        code = 10 * code + (unsigned)(take(rest, 1).data[0] - '0');
    if (digits > 0)
        return (char)code;
    char byte = byte_at(take(rest, 1), 0);
    const char *letter = byte ? strchr(letters, byte) : NULL;
    return (char)(letter ? "\a\b\f\n\r\t\v"[letter - letters] : byte);
}

void lua_append_value(const struct lua_token *token, struct buffer *out)
{
    for (struct bytes rest = token->text; rest.length > 0;) {
        const char *escape = token->has_escapes ? memchr(rest.data, '\\', rest.length) : NULL;
        buffer_append(out, take(&rest, escape ? (size_t)(escape - rest.data) : rest.length));
        if (take(&rest, 1).length > 0)
            buffer_append(out, (struct bytes){&(char){take_escape(&rest)}, 1});
    }
}
