// As much of CUDA as the kernels use, on the host. Each thread of a block is a fibre that runs
// alone from one barrier to the next, so a missing barrier gives wrong numbers.
#pragma once

#include <ucontext.h>

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <functional>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads)
#define __shared__ static thread_local

struct Index {
  unsigned x;
};
inline thread_local Index threadIdx, blockIdx, gridDim;

template <class T>
void atomicAdd(T* to, T value) {
  *to += value;
}

class Block {
 public:
  static Block& current() {
    thread_local Block block;
    return block;
  }

  void run(unsigned threads, const std::function<void()>& body) {
    body_ = &body;
    fibres_.resize(threads);
    for (Fibre& fibre : fibres_) {
      fibre.stack.resize(kStackBytes);
      getcontext(&fibre.context);
      fibre.context.uc_stack = {fibre.stack.data(), 0, kStackBytes};
      fibre.context.uc_link = &scheduler_;
      makecontext(&fibre.context, run_thread, 0);
    }
    backwards_ = !backwards_;  // neither order of the threads may matter
    for (finished_ = 0; finished_ == 0;) {
      for (unsigned turn = 0; turn < threads; ++turn) {
        threadIdx.x = backwards_ ? threads - 1 - turn : turn;
        swapcontext(&scheduler_, &fibres_[threadIdx.x].context);
      }
    }
    if (finished_ != threads) {
      std::fputs("Some threads ended while others waited at a barrier.\n", stderr);
      std::abort();
    }
  }

  void wait() { swapcontext(&fibres_[threadIdx.x].context, &scheduler_); }

 private:
  static constexpr size_t kStackBytes = 64 * 1024;
  struct Fibre {
    ucontext_t context;
    std::vector<char> stack;
  };

  static void run_thread() {
    (*current().body_)();
    ++current().finished_;
  }

  const std::function<void()>* body_;
  std::vector<Fibre> fibres_;
  ucontext_t scheduler_{};
  unsigned finished_;
  bool backwards_ = false;
};

inline void __syncwarp() { Block::current().wait(); }

template <class... Parameters, class... Arguments>
void start_kernel(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, void*,
                  const Arguments&... arguments) {
  if (blocks == 0 || threads != 32) std::abort();  // CUDA refuses the one; the other is no warp
  gridDim.x = blocks;
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
    Block::current().run(threads, [&] { kernel(arguments...); });
  }
}
