#include "respan-scan/unique.h"

#include "base/memory.h"
#include "base/random.h"

#include <openssl/evp.h>
#include <pthread.h>

enum {
    TABLES = 64, /* which grow one at a time, so that growing takes little memory on top */
    FIRST_CAPACITY = 64,
};

struct digest {
    uint64_t high, low; /* `low` is odd, so 0 marks a free place */
};

struct digest_table {
    struct digest *places;
    size_t capacity, count;
};

struct unique {
    pthread_mutex_t lock;
    EVP_MD *sha256;
    EVP_MD_CTX *hasher;
    uint64_t salt; /* so that nobody can choose keys that crowd one table */
    size_t most_capacity;
    struct digest_table tables[TABLES];
};

struct unique *unique_create(uint64_t memory)
{
    struct unique *unique = memory_new(sizeof *unique);
    *unique = (struct unique){
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .sha256 = EVP_MD_fetch(NULL, "SHA256", NULL),
        .hasher = EVP_MD_CTX_new(),
        .salt = random_secret(),
        .most_capacity = (size_t)MIN_OF(memory, SIZE_MAX) / (TABLES + 1) / sizeof(struct digest),
    };
    return unique;
}

void unique_destroy(struct unique *unique)
{
    if (!unique)
        return;
    for (size_t i = 0; i < TABLES; i++)
        free(unique->tables[i].places);
    EVP_MD_CTX_free(unique->hasher);
    EVP_MD_free(unique->sha256);
    free(unique);
}

static struct digest digest_of(struct unique *unique, struct bytes key)
{
    unsigned char whole[EVP_MAX_MD_SIZE];
    if (!EVP_DigestInit_ex(unique->hasher, unique->sha256, NULL) ||
        !EVP_DigestUpdate(unique->hasher, &unique->salt, sizeof unique->salt) ||
        !EVP_DigestUpdate(unique->hasher, key.data, key.length) ||
        !EVP_DigestFinal_ex(unique->hasher, whole, NULL))
        abort(); /* for want of memory */
    struct digest digest;
    memcpy(&digest, whole, sizeof digest);
    digest.low |= 1;
    return digest;
}

/* Where the digest is, or else the free place where it belongs. */
static struct digest *find(const struct digest_table *table, struct digest digest)
{
    size_t at = (size_t)(digest.high / TABLES % table->capacity);
    while (table->places[at].low != 0 && memcmp(&table->places[at], &digest, sizeof digest) != 0)
        at = at + 1 == table->capacity ? 0 : at + 1;
    return &table->places[at];
}

static bool make_room(struct digest_table *table, size_t most_capacity)
{
    if (table->count < table->capacity / 5 * 4)
        return true;
    size_t capacity = MIN_OF(MAX_OF(2 * table->capacity, (size_t)FIRST_CAPACITY), most_capacity);
    if (capacity <= table->capacity)
        return false;
    struct digest_table larger = {memory_array(capacity, sizeof(struct digest)), capacity, table->count};
    for (size_t i = 0; i < table->capacity; i++)
        if (table->places[i].low != 0)
            *find(&larger, table->places[i]) = table->places[i];
    free(table->places);
    *table = larger;
    return true;
}

bool unique_filter(struct unique *unique, struct record *records, size_t *count)
{
    size_t kept = 0;
    bool has_room = true;
    pthread_mutex_lock(&unique->lock);
    for (size_t i = 0; i < *count && has_room; i++) {
        struct digest digest = digest_of(unique, records[i].key);
        struct digest_table *table = &unique->tables[digest.high % TABLES];
        has_room = make_room(table, unique->most_capacity);
        struct digest *place = has_room ? find(table, digest) : NULL;
        if (place && place->low == 0) {
            *place = digest;
            table->count++;
            records[kept++] = records[i];
        }
    }
    pthread_mutex_unlock(&unique->lock);
    *count = kept;
    return has_room;
}
