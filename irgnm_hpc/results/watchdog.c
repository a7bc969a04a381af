/* The thread behind watchdog.py. It never touches Python, so it runs while another thread holds the GIL. */

#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define NEVER 1e300 /* -ffast-math knows no infinity */
#define LINE 4096
#define INTERRUPTED 75

typedef struct {
    pthread_t thread;
    int wakeups, output; /* a pipe of signal numbers, in which 0 means stop; and where lines go */
    double began, silence, grace;
    pthread_mutex_t lock; /* guards the rest */
    double last_spoke, deadline;
    char reminder[LINE / 2], last_words[LINE];
} Watchdog;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static double earlier(double one, double other) { return one < other ? one : other; }

/* Drops the line rather than wait for a reader who has stalled. */
static void say(int output, const char *line) {
    struct pollfd ready = {output, POLLOUT, 0};
    if (poll(&ready, 1, 500) > 0 && ready.revents & POLLOUT && write(output, line, strlen(line)) < 0) return;
}

void watchdog_spoke(Watchdog *dog) {
    pthread_mutex_lock(&dog->lock);
    dog->last_spoke = now();
    pthread_mutex_unlock(&dog->lock);
}

void watchdog_set_lines(Watchdog *dog, const char *reminder, const char *last_words) {
    pthread_mutex_lock(&dog->lock);
    snprintf(dog->reminder, sizeof dog->reminder, "%s", reminder);
    snprintf(dog->last_words, sizeof dog->last_words, "%s\n", last_words);
    pthread_mutex_unlock(&dog->lock);
}

void watchdog_heard_sigterm(Watchdog *dog, double seconds_ago) {
    pthread_mutex_lock(&dog->lock);
    if (dog->grace > 0) dog->deadline = earlier(dog->deadline, now() - seconds_ago + dog->grace);
    pthread_mutex_unlock(&dog->lock);
}

static void *watch(void *argument) {
    Watchdog *dog = argument;
    for (;;) {
        char line[LINE] = "";
        pthread_mutex_lock(&dog->lock);
        double time = now();
        int overdue = time >= dog->deadline;
        if (overdue) {
            strcpy(line, dog->last_words);
        } else if (dog->silence > 0 && time >= dog->last_spoke + dog->silence) {
            snprintf(line, sizeof line, "%s %.0f s\n", dog->reminder, time - dog->began);
            dog->last_spoke = time;
        }
        double next = earlier(dog->deadline, dog->silence > 0 ? dog->last_spoke + dog->silence : NEVER);
        pthread_mutex_unlock(&dog->lock);
        if (*line) say(dog->output, line);
        if (overdue) _exit(INTERRUPTED); /* exit() would run handlers that wait for the other ranks */

        struct pollfd wakeup = {dog->wakeups, POLLIN, 0};
        unsigned char number;
        if (poll(&wakeup, 1, 1 + (int)(1000 * earlier(next - time, 3600))) <= 0) continue;
        if (read(dog->wakeups, &number, 1) != 1 || number == 0) return NULL;
        if (number == SIGTERM) watchdog_heard_sigterm(dog, 0);
    }
}

/* With a `silence` of 0 it gives no reminders, and with a `grace` of 0 it never ends the process. */
Watchdog *watchdog_start(int wakeups, int output, double elapsed, double silence, double grace, const char *reminder,
                         const char *last_words) {
    Watchdog *dog = malloc(sizeof *dog);
    if (!dog) return NULL;
    double began = now() - elapsed;
    *dog = (Watchdog){.wakeups = wakeups, .output = output, .began = began, .silence = silence, .grace = grace,
                      .last_spoke = began, .deadline = NEVER};
    pthread_mutex_init(&dog->lock, NULL);
    watchdog_set_lines(dog, reminder, last_words);
    /* The thread inherits this mask, so it takes no signal that is meant for the program, and no SIGPIPE. */
    sigset_t all, mask;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &mask);
    int failed = pthread_create(&dog->thread, NULL, watch, dog);
    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    if (!failed) return dog;
    free(dog);
    return NULL;
}

void watchdog_join(Watchdog *dog) {
    pthread_join(dog->thread, NULL);
    pthread_mutex_destroy(&dog->lock);
    free(dog);
}
