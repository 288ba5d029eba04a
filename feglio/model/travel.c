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

struct entry { float time; int cell; };
struct heap { struct entry *at; long size, room; };

static int push(struct heap *heap, struct entry entry)
{
    if (heap->size == heap->room) {
        struct entry *larger = realloc(heap->at, (heap->room = 2 * heap->room + 1024) * sizeof entry);
        if (!larger) return 0;
        heap->at = larger;
    }
    long place = heap->size++;
    for (; place && heap->at[(place - 1) / 2].time > entry.time; place = (place - 1) / 2)
        heap->at[place] = heap->at[(place - 1) / 2];
    heap->at[place] = entry;
    return 1;
}

static struct entry pop(struct heap *heap)
{
    const struct entry first = heap->at[0], last = heap->at[--heap->size];
    long place = 0;
    for (long child = 1; child < heap->size; place = child, child = 2 * child + 1) {
        child += child + 1 < heap->size && heap->at[child + 1].time < heap->at[child].time;
        if (heap->at[child].time >= last.time) break;
        heap->at[place] = heap->at[child];
    }
    heap->at[place] = last;
    return first;
}

/* Solve a cell's equation from its finished neighbours, the latest of which finished at `now`. */
static float arrival(long cell, int directions, const long *offset, const float *weight, const float *time,
                     const char *state, float now)
{
    double a = 0, b = 0, c = -1;
    for (int d = 0; d < directions; d++) {
        const long ahead = cell + offset[d], behind = cell - offset[d];
        const float one = state[ahead] == DONE ? time[ahead] : INFINITY;
        const float other = state[behind] == DONE ? time[behind] : INFINITY;
        const double earlier = (one < other ? one : other) - now;
        if (earlier <= 0) a += weight[d], b += weight[d] * earlier, c += weight[d] * earlier * earlier;
    }
    const double square = b * b - a * c;
    return now + (b + sqrt(square > 0 ? square : 0)) / a;
}

/* Returns 0 if memory ran out. Times from `limit` on are left unfinished. */
int march(long cells, int directions, const long *offset, const float *weight, float limit, float *time,
          signed char *side)
{
    struct heap heap = {0};
    char *state = calloc(cells, 1);
    int sound = state != 0;
    for (long cell = 0; sound && cell < cells; cell++)
        if (isfinite(time[cell])) state[cell] = GIVEN, sound = push(&heap, (struct entry){time[cell], cell});
    while (sound && heap.size) {
        const struct entry here = pop(&heap);
        if (here.time >= limit) break;
        if (state[here.cell] == DONE) continue;
        state[here.cell] = DONE;
        for (int n = 0; sound && n < 2 * directions; n++) {
            const long next = here.cell + (n % 2 ? offset[n / 2] : -offset[n / 2]);
            const float *own = weight + next * directions;
            if (state[next] != FAR || own[n / 2] <= 0) continue;
            const float sooner = arrival(next, directions, offset, own, time, state, here.time);
            if (!side[next]) side[next] = side[here.cell];
            if (sooner < time[next]) sound = push(&heap, (struct entry){time[next] = sooner, next});
        }
    }
    free(state);
    free(heap.at);
    return sound;
}
