/* Fast marching for an anisotropic eikonal equation, with K split into steps to the neighbours:
 *
 *     sum over directions d of  weight[x][d] * max(0, t(x) - t(x + offset[d]), t(x) - t(x - offset[d]))^2  =  1
 *
 * The grid is padded by cells whose weights are all 0, which are never reached. `time` is finite where it is given, and
 * infinite elsewhere. A cell whose `side` is 0 takes that of the neighbour that reached it first.
 */
#include <math.h>
#include <stdlib.h>

enum { FAR, GIVEN, DONE };

/* A radix heap. Times never fall, and the bits of a positive float rise with it. Bucket b holds
 * the entries whose highest bit that differs from the last time's is bit b - 1. */
struct entry { union { float time; unsigned bits; }; int cell; };
struct heap { struct bucket { struct entry *at; long size, room; } buckets[33]; unsigned last; long size; };

static int file(struct heap *heap, struct entry entry)
{
    struct bucket *to = heap->buckets + (entry.bits == heap->last ? 0 : 32 - __builtin_clz(entry.bits ^ heap->last));
    if (to->size == to->room) {
        struct entry *larger = realloc(to->at, (to->room = 2 * to->room + 1024) * sizeof entry);
        if (!larger) return 0;
        to->at = larger;
    }
    to->at[to->size++] = entry;
    return 1;
}

static int push(struct heap *heap, float time, long cell)
{
    heap->size++;
    return file(heap, (struct entry){{time}, cell});
}

static int pop(struct heap *heap, struct entry *first)
{
    struct bucket *from = heap->buckets;
    if (!from->size) {
        while (!from->size) from++;
        heap->last = -1;
        for (long n = 0; n < from->size; n++) heap->last = from->at[n].bits < heap->last ? from->at[n].bits : heap->last;
        while (from->size)
            if (!file(heap, from->at[--from->size])) return 0;
    }
    heap->size--;
    *first = heap->buckets[0].at[--heap->buckets[0].size];
    return 1;
}

/* Solve a cell's equation from its finished neighbours, the latest of which finished at `now`. */
static float arrival(long cell, int directions, const long *offset, const float *weight, const float *finished, float now)
{
    double a = 0, b = 0, c = -1;
    for (int d = 0; d < directions; d++) {
        const float one = finished[cell + offset[d]], other = finished[cell - offset[d]];
        const float gap = (one < other ? one : other) - now;
        /* Products in place of branches, which the processor could not predict. */
        const double used = weight[d] * (gap <= 0), earlier = gap < 0 ? gap : 0;
        a += used, b += used * earlier, c += used * earlier * earlier;
    }
    const double square = b * b - a * c;
    const double later = (b + sqrt(square > 0 ? square : 0)) / a;
    return now + (later > 0 ? later : 0);
}

/* Returns 0 if memory ran out. Times from `limit` on are left unfinished. */
int march(long cells, int directions, const long *offset, const float *weight, float limit, float *time,
          signed char *side)
{
    struct heap heap = {.size = 0};
    char *state = calloc(cells, 1);
    float *finished = malloc(cells * sizeof(float)); /* Each cell's time once it is final, and infinity until then. */
    int sound = state && finished;
    for (long cell = 0; sound && cell < cells; cell++) {
        finished[cell] = INFINITY;
        if (isfinite(time[cell])) state[cell] = GIVEN, sound = push(&heap, time[cell], cell);
    }
    for (struct entry here; sound && heap.size && (sound = pop(&heap, &here));) {
        if (here.time >= limit) break;
        if (state[here.cell] == DONE) continue;
        state[here.cell] = DONE, finished[here.cell] = time[here.cell];
        for (int n = 0; sound && n < 2 * directions; n++) {
            const long next = here.cell + (n % 2 ? offset[n / 2] : -offset[n / 2]);
            const float *own = weight + next * directions;
            if (state[next] != FAR || own[n / 2] <= 0) continue;
            const float sooner = arrival(next, directions, offset, own, finished, here.time);
            if (!side[next]) side[next] = side[here.cell];
            if (sooner < time[next]) sound = push(&heap, time[next] = sooner, next);
        }
    }
    free(state), free(finished);
    for (int b = 0; b < 33; b++) free(heap.buckets[b].at);
    return sound;
}
