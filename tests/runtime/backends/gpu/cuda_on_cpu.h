/* Runs one block of a CUDA kernel on the CPU, with a fibre for each thread.
 *
 * Each warp runs as far as it can before the next one starts, so a missing barrier shows as a wrong
 * result. `backwards` reverses the order of warps and of their lanes. */
#include <cmath>
#include <csetjmp>
#include <cstddef>
#include <cstring>
#include <type_traits>
#include <ucontext.h>
#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads)
#define __shared__ static

static struct { unsigned x; } threadIdx;

static inline float __int_as_float(int bits)
{
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

namespace block {
enum State { READY, SHUFFLE, BARRIER, DONE };
struct Fibre {
    jmp_buf resume;
    ucontext_t context;
    State state;
    bool made;
    float offered, *received;
    int partner;
    alignas(64) char stack[1 << 18];
};
static Fibre fibres[1024];
static jmp_buf scheduler;
static void (*body)();

static void wait(State state)
{
    fibres[threadIdx.x].state = state;
    if (!_setjmp(fibres[threadIdx.x].resume)) _longjmp(scheduler, 1);
}

static void forever()
{
    for (;; wait(DONE)) body();
}

static void resume(int thread)
{
    Fibre &fibre = fibres[threadIdx.x = thread];
    if (_setjmp(scheduler)) return;
    if (fibre.made) _longjmp(fibre.resume, 1);
    fibre.made = true;
    getcontext(&fibre.context);
    fibre.context.uc_stack.ss_sp = fibre.stack;
    fibre.context.uc_stack.ss_size = sizeof fibre.stack;
    makecontext(&fibre.context, forever, 0);
    setcontext(&fibre.context);
}

static bool alike(int first, int count)
{
    for (int i = 1; i < count; ++i)
        if (fibres[first + i].state != fibres[first].state) return false;
    return true;
}

/* False if threads part ways at a shuffle or a barrier, which is undefined on a GPU. */
static bool run(int threads, bool backwards)
{
    do {
        for (int count = 0; count < threads; count += 32) {
            const int first = backwards ? threads - 32 - count : count;
            for (;;) {
                for (int lane = 0; lane < 32; ++lane) resume(first + (backwards ? 31 - lane : lane));
                if (!alike(first, 32)) return false;
                if (fibres[first].state != SHUFFLE) break;
                for (int i = first; i < first + 32; ++i) *fibres[i].received = fibres[fibres[i].partner].offered;
            }
        }
        if (!alike(0, threads)) return false;
    } while (fibres[0].state == BARRIER);
    return true;
}

/* Like the driver, this reads each argument from raw bytes as the type that the kernel declares. */
template <class... Types, size_t... I>
static void call(void (*kernel)(Types...), char **arguments, std::index_sequence<I...>)
{
    kernel(*reinterpret_cast<Types *>(arguments[I])...);
}

template <class... Types> static void call(void (*kernel)(Types...), char **arguments)
{
    call(kernel, arguments, std::index_sequence_for<Types...>());
}
} // namespace block

static inline void __syncthreads() { block::wait(block::BARRIER); }

static inline float __shfl_xor_sync(unsigned mask, float value, int lanes)
{
    block::Fibre &fibre = block::fibres[threadIdx.x];
    volatile float received = NAN;
    fibre.offered = mask == 0xffffffffu ? value : NAN;
    fibre.received = const_cast<float *>(&received);
    fibre.partner = threadIdx.x ^ lanes;
    block::wait(block::SHUFFLE);
    return received;
}

#include "kernel.cu"

extern "C" int launch(int threads, int backwards, char **arguments)
{
    static char **given;
    given = arguments;
    block::body = [] { block::call(KERNEL, given); };
    return block::run(threads, backwards);
}
