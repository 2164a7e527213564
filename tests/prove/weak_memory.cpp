/* Runs C code under Relacy, which tries every interleaving with up to so many preemptions, and
 * every stale value that C11 lets a load see. That code is compiled with -fsanitize=thread, and
 * this file stands in for the sanitizer's runtime. Link with --wrap for memset, memcpy and memmove.
 * Usage: races NAME PREEMPTIONS */
#include <cstdint>
#include <cstring>
#include <utility>

#include <relacy/relacy.hpp>

#include "weak_memory.h"

alignas(4096) char shared_memory[SHARED_BYTES];

namespace
{

constexpr size_t WORD = sizeof(uint64_t), ATOMICS_MAX = 80;

/* Relacy has the change since the word's first atomic use, so these can be made before that is
 * known. */
struct atomic_word {
    rl::atomic<uint64_t> change;
    uint64_t *memory, first;
};

struct step {
    const void *address;
    uint64_t value;
    bool is_load;
};

char prepared[SHARED_BYTES];
rl::var_data *clocks_of_byte[SHARED_BYTES];
atomic_word *atomic_of_word[SHARED_BYTES / WORD];

struct interleaving : rl::test_suite<interleaving, THREADS> {
    static inline interleaving *running;
    static inline size_t touched[SHARED_BYTES];
    size_t touched_count = 0, atomic_count = 0;
    atomic_word atomics[ATOMICS_MAX];
    step latest[THREADS] = {};

    void before()
    {
        memcpy(shared_memory, prepared, SHARED_BYTES);
        for (atomic_word &word : atomics)
            word.change.store(0, rl::mo_relaxed, rl::debug_info("before", "start"));
        running = this;
    }

    void thread(unsigned index)
    {
        race_run(index);
    }

    void after()
    {
        running = nullptr;
        race_finish();
        forget();
    }

    /* A failed interleaving is run again, for its history, with no after(). */
    interleaving()
    {
        running = nullptr;
        memset(clocks_of_byte, 0, was_cut_short ? sizeof clocks_of_byte : 0);
        memset(atomic_of_word, 0, was_cut_short ? sizeof atomic_of_word : 0);
        was_cut_short = true;
    }

    void forget()
    {
        while (touched_count) {
            size_t at = touched[--touched_count];
            rl::ctx().var_dtor(clocks_of_byte[at]);
            clocks_of_byte[at] = nullptr;
            atomic_of_word[at / WORD] = nullptr;
        }
        was_cut_short = false;
    }

    static inline bool was_cut_short;
};

/* checks.py turns the number back into a line. */
#define CALLER                                                                                     \
    rl::debug_info(                                                                                \
        "", "pc",                                                                                  \
        static_cast<unsigned>(reinterpret_cast<uintptr_t>(__builtin_return_address(0)) - 1))

bool is_modelled(const void *address)
{
    return interleaving::running &&
           static_cast<size_t>(static_cast<const char *>(address) - shared_memory) < SHARED_BYTES;
}

/* A plain access must be ordered after each write, and a write after each access. */
void access(const void *address, size_t size, bool writes, rl::debug_info_param where)
{
    if (!is_modelled(address))
        return;
    interleaving &run = *interleaving::running;
    rl::thread_info_base &thread = *rl::ctx().threadx_;
    for (size_t at = static_cast<size_t>(static_cast<const char *>(address) - shared_memory);
         size--; at++) {
        rl::var_data *&clocks = clocks_of_byte[at];
        if (!clocks)
            clocks = rl::ctx().var_ctor(), interleaving::touched[run.touched_count++] = at;
        if (!(writes ? clocks->store(thread) : clocks->load(thread)))
            rl::ctx().fail_test(writes ? "a write races" : "a read races",
                                rl::test_result_data_race, where);
        if (writes)
            atomic_of_word[at / WORD] = nullptr;
    }
}

/* To plain writes, any atomic access is a read. */
atomic_word &word_at(const void *address, size_t size, rl::debug_info_param where)
{
    access(address, size, false, where);
    interleaving &run = *interleaving::running;
    size_t index = static_cast<size_t>(static_cast<const char *>(address) - shared_memory) / WORD;
    if (!atomic_of_word[index]) {
        RL_ASSERT(run.atomic_count < ATOMICS_MAX);
        atomic_word &word = *(atomic_of_word[index] = &run.atomics[run.atomic_count++]);
        word.memory = reinterpret_cast<uint64_t *>(shared_memory) + index;
        word.first = *word.memory;
    }
    return *atomic_of_word[index];
}

rl::memory_order order_of(int order)
{
    const rl::memory_order orders[] = {rl::mo_relaxed, rl::mo_consume, rl::mo_acquire,
                                       rl::mo_release, rl::mo_acq_rel, rl::mo_seq_cst};
    return orders[order];
}

/* Notes a thread's step, and returns whether it has just made the same one. */
bool repeats(step now)
{
    step &latest = interleaving::running->latest[running_thread()];
    bool same =
        latest.address == now.address && latest.value == now.value && latest.is_load == now.is_load;
    latest = now;
    return same;
}

/* Runs an operation that may write, and keeps the newest value in memory for plain reads. */
template <typename operation>
uint64_t change(void *address, size_t size, rl::debug_info_param where, operation run)
{
    atomic_word &word = word_at(address, size, where);
    uint64_t before = word.first + run(word);
    *word.memory = word.first + word.change.debug_value();
    return before;
}

/* A thread that loads the same value twice is waiting for another. */
uint64_t load(const void *address, size_t size, int order, rl::debug_info_param where)
{
    atomic_word &word = word_at(address, size, where);
    uint64_t value = word.first + word.change.load(order_of(order), where);
    if (repeats({address, value, true}) && size == WORD)
        rl::yield(1, where);
    return value >> reinterpret_cast<uintptr_t>(address) % WORD * 8;
}

/* A byte's neighbours have no other writer meanwhile: the page map's hold the lock. */
void store(void *address, size_t size, uint64_t value, int order, rl::debug_info_param where)
{
    repeats({});
    change(address, size, where, [&](atomic_word &word) {
        uint64_t whole = *word.memory;
        memcpy(reinterpret_cast<char *>(&whole) + reinterpret_cast<uintptr_t>(address) % WORD,
               &value, size);
        word.change.store(whole - word.first, order_of(order), where);
        return 0;
    });
}

} // namespace

/* NOLINTBEGIN(bugprone-reserved-identifier) */
extern "C" {

unsigned running_thread(void)
{
    return interleaving::running ? static_cast<unsigned>(rl::ctx().threadx_->index_) : 0;
}

void race_failed(const char *condition, int line)
{
    if (rl::is_ctx())
        rl::ctx().fail_test(condition, rl::test_result_user_assert_failed,
                            rl::debug_info("", "races.c", static_cast<unsigned>(line)));
    printf("Violated while preparing, at line %d: %s\n", line, condition);
    exit(1);
}

void __tsan_init(void)
{
}
void __tsan_func_entry(void *)
{
}
void __tsan_func_exit(void)
{
}
void __tsan_read_range(void *address, size_t size)
{
    access(address, size, false, CALLER);
}
void __tsan_write_range(void *address, size_t size)
{
    access(address, size, true, CALLER);
}

#define PLAIN(size)                                                                                \
    void __tsan_read##size(void *address)                                                          \
    {                                                                                              \
        access(address, size, false, CALLER);                                                      \
    }                                                                                              \
    void __tsan_write##size(void *address)                                                         \
    {                                                                                              \
        access(address, size, true, CALLER);                                                       \
    }
PLAIN(1)
PLAIN(2)
PLAIN(4)
PLAIN(8)
PLAIN(16)

void *__real_memset(void *, int, size_t), *__real_memmove(void *, const void *, size_t);

void *__wrap_memset(void *to, int value, size_t size)
{
    access(to, size, true, CALLER);
    return __real_memset(to, value, size);
}

void *__wrap_memmove(void *to, const void *from, size_t size)
{
    access(from, size, false, CALLER);
    access(to, size, true, CALLER);
    return __real_memmove(to, from, size);
}

void *__wrap_memcpy(void *, const void *, size_t) __attribute__((alias("__wrap_memmove")));

uint8_t __tsan_atomic8_load(uint8_t *byte, int order)
{
    return is_modelled(byte) ? static_cast<uint8_t>(load(byte, 1, order, CALLER)) : *byte;
}

uint64_t __tsan_atomic64_load(uint64_t *word, int order)
{
    return is_modelled(word) ? load(word, WORD, order, CALLER) : *word;
}

void __tsan_atomic8_store(uint8_t *byte, uint8_t value, int order)
{
    is_modelled(byte) ? store(byte, 1, value, order, CALLER) : void(*byte = value);
}

void __tsan_atomic64_store(uint64_t *word, uint64_t value, int order)
{
    is_modelled(word) ? store(word, WORD, value, order, CALLER) : void(*word = value);
}

uint64_t __tsan_atomic64_fetch_add(uint64_t *address, uint64_t amount, int order)
{
    if (!is_modelled(address))
        return (*address += amount) - amount;
    rl::debug_info where = CALLER;
    repeats({});
    return change(address, WORD, where, [&](atomic_word &word) {
        return word.change.fetch_add(amount, order_of(order), where);
    });
}

/* Trying a gate again at once is the same as having tried it later, so it fails without a switch.
 */
uint64_t __tsan_atomic64_exchange(uint64_t *address, uint64_t value, int order)
{
    if (!is_modelled(address))
        return std::exchange(*address, value);
    if (repeats({address, *address, false}) && *address == value)
        return value;
    rl::debug_info where = CALLER;
    uint64_t before = change(address, WORD, where, [&](atomic_word &word) {
        return word.change.exchange(value - word.first, order_of(order), where);
    });
    repeats({address, before, false});
    return before;
}

int __tsan_atomic64_compare_exchange_strong(uint64_t *address, uint64_t *expected, uint64_t value,
                                            int order, int)
{
    uint64_t hoped = *expected;
    if (!is_modelled(address))
        return (*expected = *address) == hoped && (*address = value, true);
    rl::debug_info where = CALLER;
    repeats({});
    *expected = change(address, WORD, where, [&](atomic_word &word) {
        uint64_t seen = hoped - word.first;
        word.change.compare_exchange_strong(seen, value - word.first, order_of(order), where,
                                            rl::mo_relaxed, where);
        return seen;
    });
    return *expected == hoped;
}
}
/* NOLINTEND(bugprone-reserved-identifier) */

int main(int count, char **arguments)
{
    if (count != 3 || !race_prepare(arguments[1]))
        return puts("Usage: races NAME PREEMPTIONS"), 2;
    memcpy(prepared, shared_memory, SHARED_BYTES);
    rl::test_params params;
    params.search_type = rl::sched_bound;
    params.context_bound = static_cast<unsigned>(atoi(arguments[2]));
    params.execution_depth_limit = 20000;
    params.progress_output_period = 1 << 30;
    return !rl::simulate<interleaving>(params);
}
