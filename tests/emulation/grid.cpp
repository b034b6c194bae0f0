// Runs the threads of a launch one after another, each as far as its next barrier.
#undef _FORTIFY_SOURCE  // which forbids a jump to another stack
#include <setjmp.h>
#include <stdint.h>
#include <ucontext.h>

#include <vector>

struct dim3 { unsigned x, y, z; };
constexpr int MAX_THREADS = 1024, WARP = 32, SECTOR = 32, STACK = 1 << 16;

extern "C" {
dim3 threadIdx, blockIdx, blockDim, gridDim;
uintptr_t device_start, device_stop;
// Bytes of device memory that threads asked for, and that their warps moved in whole sectors.
int64_t bytes_requested, bytes_moved;
// Whether blocks and threads run from the last to the first, to expose a race.
bool backwards;
}

enum State { READY, AT_WARP_BARRIER, AT_BLOCK_BARRIER, DONE };

static struct Thread {
  jmp_buf resume;
  dim3 index;
  State state;
  uint64_t offered;
  size_t accesses;
} threads[MAX_THREADS];

static int current, started;
static jmp_buf scheduler;
static void (*kernel)(void**);
static void** arguments;
// For each warp, the sector of the k-th access of the last of its threads to make one.
static std::vector<uintptr_t> sectors[MAX_THREADS / WARP];

static void pause_in(State state) {
  threads[current].state = state;
  if (!_setjmp(threads[current].resume)) _longjmp(scheduler, 1);
}

static void serve() {
  for (;;) {
    pause_in(DONE);
    kernel(arguments);
  }
}

// `swapcontext` makes a system call, so a context serves only to give a thread its stack.
static void start_thread() {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {new char[STACK], 0, STACK};
  makecontext(&context, serve, 0);
  current = started++;
  if (!_setjmp(scheduler)) setcontext(&context);
}

static void resume() {
  if (!_setjmp(scheduler)) _longjmp(threads[current].resume, 1);
}

static void run_block(int size, bool has_barriers) {
  for (int t = 0; t < size; t++) threads[t].state = READY, threads[t].accesses = 0;
  for (auto& warp : sectors) warp.clear();
  for (State released = READY; released != DONE;) {
    State next = DONE;
    for (int k = 0; k < size; k++) {
      Thread& thread = threads[current = backwards ? size - 1 - k : k];
      if (thread.state == released) {
        threadIdx = thread.index;
        if (has_barriers) resume();
        else kernel(arguments), thread.state = DONE;
      }
      if (thread.state < next) next = thread.state;
    }
    released = next;
  }
}

static dim3 unravel(uint64_t k, dim3 shape) {
  return {unsigned(k % shape.x), unsigned(k / shape.x % shape.y), unsigned(k / shape.x / shape.y)};
}

static void note(void* pointer, size_t size) {
  uintptr_t address = uintptr_t(pointer);
  if (address < device_start || address >= device_stop) return;
  auto& seen = sectors[current / WARP];
  size_t k = threads[current].accesses++;
  if (k == seen.size()) seen.push_back(0);
  bytes_requested += size;
  if (seen[k] != address / SECTOR) bytes_moved += (size + SECTOR - 1) / SECTOR * SECTOR;
  seen[k] = address / SECTOR;
}

extern "C" {
void launch(void (*entry)(void**), void** values, bool has_barriers, const dim3* shapes) {
  kernel = entry, arguments = values, gridDim = shapes[0], blockDim = shapes[1];
  int size = blockDim.x * blockDim.y * blockDim.z;
  while (started < size) start_thread();
  for (int t = 0; t < size; t++) threads[t].index = unravel(t, blockDim);
  uint64_t blocks = uint64_t(gridDim.x) * gridDim.y * gridDim.z;
  for (uint64_t k = 0; k < blocks; k++) {
    blockIdx = unravel(backwards ? blocks - 1 - k : k, gridDim);
    run_block(size, has_barriers);
  }
}

void __syncthreads() { pause_in(AT_BLOCK_BARRIER); }
void __syncwarp(unsigned) { pause_in(AT_WARP_BARRIER); }

uint64_t exchange_in_warp(uint64_t value, int lane) {
  threads[current].offered = value;
  pause_in(AT_WARP_BARRIER);
  if (0 <= lane && lane < WARP) value = threads[current / WARP * WARP + lane].offered;
  pause_in(AT_WARP_BARRIER);
  return value;
}

// Under -fsanitize=thread, g++ calls these before every load and store.
#define NOTE(size) \
  void __tsan_read##size(void* pointer) { note(pointer, size); } \
  void __tsan_write##size(void* pointer) { note(pointer, size); }
NOTE(1) NOTE(2) NOTE(4) NOTE(8) NOTE(16)
void __tsan_read_range(void* pointer, size_t size) { note(pointer, size); }
void __tsan_write_range(void* pointer, size_t size) { note(pointer, size); }
void __tsan_init() {}
}
