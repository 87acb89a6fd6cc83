/* Lua 5.1 source as a list of tokens, without its comments, and with brackets and blocks paired. No I/O.
 * Any bytes can be read: it is the node that says whether they are Lua. */
#pragma once

#include "base/buffer.h"

enum {
    LUA_MAX_TOKENS = 1 << 18 /* over a megabyte of usual source */
};

enum lua_kind {
    LUA_NOTHING, /* before the first token and after the last */
    LUA_NAME,    /* keywords too */
    LUA_NUMBER,
    LUA_SYMBOL,
    LUA_STRING,
};

/* Tokens are counted from 1, so the index 0 stands for none. */
struct lua_token {
    struct bytes text; /* in the source; of a string, what is between its quotes or long brackets */
    uint32_t last;     /* the token that closes it, or else itself */
    uint32_t parent;   /* the bracket or block that it is in */
    enum lua_kind kind;
    bool has_escapes;
};

struct lua_tokens {
    struct buffer items;
    uint32_t count;
};

/* The source must outlast the tokens. Fails if there are too many. Either way, they need freeing. */
bool lua_tokens_read(struct lua_tokens *tokens, struct bytes source);
void lua_tokens_free(struct lua_tokens *tokens);

/* Takes any index. */
static inline const struct lua_token *lua_token(const struct lua_tokens *tokens, uint32_t at)
{
    return (const struct lua_token *)tokens->items.data + (at <= tokens->count ? at : 0);
}

/* Whether it is that name, keyword or symbol. */
static inline bool lua_is(const struct lua_tokens *tokens, uint32_t at, const char *text)
{
    const struct lua_token *token = lua_token(tokens, at);
    return token->kind != LUA_STRING && bytes_equal(token->text, bytes_of(text));
}

/* Likewise for any of `texts`, which single spaces divide. */
bool lua_is_among(const struct lua_tokens *tokens, uint32_t at, const char *texts);

/* The first token after the expression that begins at `at`. */
uint32_t lua_skip_expression(const struct lua_tokens *tokens, uint32_t at);

/* Appends what a string stands for, or the text of any other token. */
void lua_append_value(const struct lua_token *token, struct buffer *out);
