#include "engine/gpu/stream.h"

#include <utility>

namespace torchmlip {
namespace {

// Whether one row of either touches another row of the other, which another block may have. It
// does where buffers of different widths take turns in the same memory.
bool crosses_rows(const Stream::Access& a, const Stream::Access& b, const cuda::RowRange& rows) {
  if (!a.first || !b.first || !(a.writes || b.writes)) return false;
  const int64_t shift = int64_t(uintptr_t(b.first) - uintptr_t(a.first)), last = rows.end - 1;
  const bool is_apart = shift + rows.begin * b.stride >= last * a.stride + a.width ||
                        rows.begin * a.stride >= shift + last * b.stride + b.width;
  const bool is_row_by_row =
      a.stride == b.stride && shift + a.stride >= a.width && shift + b.width <= a.stride;
  return !is_apart && !is_row_by_row;
}

}  // namespace

template <class T>
void Stream::add(const cuda::RowTask<T>& task, const Launch& launch,
                 std::initializer_list<Access> accesses) {
  using Program = cuda::RowProgram<T>;
  const cuda::RowRange rows{launch.begin, launch.end};
  if (rows.begin == rows.end) return;
  Program* program = std::get_if<Program>(&program_);
  bool can_join = program && program->rows == rows && program->task_count < Program::kMostTasks;
  for (const Access& access : accesses) {
    for (const Access& earlier : accesses_) can_join &= !crosses_rows(earlier, access, rows);
  }
  if (!can_join) {
    flush();
    accesses_.clear();
    program = &program_.emplace<Program>(Program{rows, 0, {}});
  }
  program->tasks[program->task_count++] = task;
  accesses_.insert(accesses_.end(), accesses);
}

template void Stream::add(const cuda::RowTask<float>&, const Launch&,
                          std::initializer_list<Access>);
template void Stream::add(const cuda::RowTask<double>&, const Launch&,
                          std::initializer_list<Access>);

void Stream::flush() {
  const auto launch_program = [&]<class T>(const cuda::RowProgram<T>* program) {
    if (!program) return;
    const int64_t blocks = (program->rows.end - program->rows.begin - 1) / program->kBlockRows + 1;
    start(kernel_name<T>("rows"), program, {blocks * cuda::kBlockThreads});
  };
  if (program_.index() == 0) return;
  const auto waiting = std::exchange(program_, {});  // also if the launch fails
  launch_program(std::get_if<cuda::RowProgram<float>>(&waiting));
  launch_program(std::get_if<cuda::RowProgram<double>>(&waiting));
}

void Stream::start(const std::string& name, const void* call, const Threads& threads) {
  if (threads.count == 0) return;
  const std::string what = "Launching the kernel " + name;
  int64_t block = cuda::kBlockThreads;
  while (block * threads.shared_bytes > gpu.facts.most_shared_bytes) block /= 2;
  if (block < threads.fewest_in_block) {
    throw GpuError(what + " failed: this model needs more shared memory than the GPU has.");
  }
  const int64_t blocks = (threads.count + block - 1) / block;
  if (blocks > INT32_MAX) throw GpuError(what + " failed: there are too many atoms for one GPU.");
  void* arguments[] = {const_cast<void*>(call)};
  gpu.call(what.c_str(), &cuda::Driver::cuLaunchKernel, gpu.kernel(name), unsigned(blocks), 1, 1,
           unsigned(block), 1, 1, unsigned(block * threads.shared_bytes), handle_, arguments,
           nullptr);
}

}  // namespace torchmlip
