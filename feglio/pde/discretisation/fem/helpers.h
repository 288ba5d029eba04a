/* Threads that help with a loop when they can, and are never waited for when they cannot.
 *
 * A product takes under a millisecond. OpenMP ends each at a barrier, so one thread that loses its core to another
 * program makes two threads slower than one. Here pieces are claimed one at a time, by whoever is running.
 */
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>

enum { PATIENCE = 10000 }; /* yields before an idle helper sleeps: a few milliseconds */

static struct {
    pthread_mutex_t caller, bed;
    pthread_cond_t bell;
    int helpers;
    atomic_int asleep;
    atomic_long unclaimed, unfinished;
    void (*work)(const void *job, long piece);
    const void *job;
    long pieces;
} pool = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER};

static void work_while_there_is_any(void)
{
    long left = pool.unclaimed;
    while (left > 0)
        if (atomic_compare_exchange_weak(&pool.unclaimed, &left, left - 1)) {
            pool.work(pool.job, pool.pieces - left);
            pool.unfinished--;
            left = pool.unclaimed;
        }
}

static void *help(void *unused)
{
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, 0);
    for (;;) {
        for (int idle = 0; idle < PATIENCE && pool.unclaimed <= 0; idle++) sched_yield();
        if (pool.unclaimed <= 0) {
            pthread_mutex_lock(&pool.bed);
            pool.asleep++;
            while (pool.unclaimed <= 0) pthread_cond_wait(&pool.bell, &pool.bed);
            pool.asleep--;
            pthread_mutex_unlock(&pool.bed);
        }
        work_while_there_is_any();
    }
    return unused;
}

/* A child of a fork has none of the helpers, and one of them may have held a lock. */
static void start_afresh(void)
{
    pthread_mutex_init(&pool.caller, 0);
    pthread_mutex_init(&pool.bed, 0);
    pthread_cond_init(&pool.bell, 0);
    pool.helpers = 0, pool.asleep = 0, pool.unclaimed = 0, pool.unfinished = 0;
}

__attribute__((constructor)) static void survive_forks(void) { pthread_atfork(0, 0, start_afresh); }

static void share(void (*work)(const void *, long), const void *job, long pieces, int threads)
{
    if (threads < 2 || pthread_mutex_trylock(&pool.caller)) {
        for (long piece = 0; piece < pieces; piece++) work(job, piece);
        return;
    }
    for (pthread_t thread; pool.helpers < threads - 1; pool.helpers++)
        if (!pthread_create(&thread, 0, help, 0)) pthread_detach(thread);
    pool.work = work, pool.job = job, pool.pieces = pieces;
    pool.unfinished = pieces;
    pool.unclaimed = pieces;
    if (pool.asleep) {
        pthread_mutex_lock(&pool.bed);
        pthread_cond_broadcast(&pool.bell);
        pthread_mutex_unlock(&pool.bed);
    }
    work_while_there_is_any();
    while (pool.unfinished > 0) sched_yield();
    pthread_mutex_unlock(&pool.caller);
}
