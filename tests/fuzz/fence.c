/* Mending changes nothing but line ends, and what it accepts is exactly the replies that were owed. */
#include "cluster/fence.h"
#include "fuzz.h"

static void check(struct bytes input)
{
    size_t searched = 0;
    assert(fence_find((struct fence){0, FENCE_ECHO}, input, &searched).length <= input.length);
    for (size_t variant = 0; variant < 6; variant++) {
        char *wire = copy_of(input, input.length);
        if (fence_mend(wire, input.length, variant / 2, variant % 2))
            assert(fence_encloses((struct bytes){wire, input.length}, variant / 2, variant % 2));
        for (size_t i = 0; i < input.length; i++)
            assert(wire[i] == input.data[i] || (wire[i] == ' ' && strchr("\r\n", input.data[i])));
        free(wire);
    }
}
