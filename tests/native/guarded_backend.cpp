// A back end whose memory the host cannot touch, and which takes all atoms as one tile, as a GPU
// does. The CPU's kernels run in it. Prints how far its results lie from the host's.
// Usage: guarded_backend MODEL.pt, or without a model to touch that memory.
#include <sys/mman.h>

#include <cmath>
#include <cstdio>
#include <cstring>
#include <random>

#include "engine/instruction_set.h"
#include "engine/model_file.h"

using namespace torchmlip;

namespace {

constexpr size_t kDeviceBytes = size_t{1} << 28;
char* const device =
    static_cast<char*>(mmap(nullptr, kDeviceBytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
size_t used = 0;

struct Access {
  Access() { mprotect(device, used, PROT_READ | PROT_WRITE); }
  ~Access() { mprotect(device, used, PROT_NONE); }
};

template <int Id, class... Arguments>
void guard(void (*&kernel)(Arguments...)) {
  static void (*const unguarded)(Arguments...) = kernel;
  kernel = [](Arguments... arguments) {
    const Access access;
    unguarded(arguments...);
  };
}

template <class... Kernel>
void guard_each(Kernel&... kernels) {
  [&]<int... Ids>(std::integer_sequence<int, Ids...>) {
    (guard<Ids>(kernels), ...);
  }(std::make_integer_sequence<int, sizeof...(Kernel)>());
}

class GuardedBackend final : public Backend {
 public:
  GuardedBackend() {
    Kernels<double>& all = kernels_.double_precision;
    all.steps = &steps_;
    guard_each(all.plain.convolution.forward, all.plain.convolution.backward,
               all.plain.message.forward, all.plain.message.backward, all.plain.polynomial_forward,
               all.plain.polynomial_backward, all.polynomial_with_slopes, all.linear_product,
               steps_.copy_rows, steps_.sum_rows, steps_.multiply, steps_.dot, steps_.scale,
               steps_.project, steps_.activate, steps_.read_out, steps_.direct_forces,
               steps_.factored_forward, steps_.factored_backward, steps_.start_edges,
               steps_.handover.forward, steps_.handover.backward, steps_.mean_binding.forward,
               steps_.mean_binding.backward, steps_.added_core.forward, steps_.added_core.backward,
               steps_.neighbor_cap.forward, steps_.neighbor_cap.backward, steps_.sum_forces);
  }

  const KernelSet& kernels() const override { return kernels_; }
  void* stream() const override { return nullptr; }
  void* allocate(size_t bytes) override {
    char* memory = device + used;
    if ((used += (bytes + 63) / 64 * 64) > kDeviceBytes) throw std::bad_alloc();
    const Access access;
    return std::memset(memory, 0xff, bytes);  // NaN, for whatever is read before it is written
  }
  void release(void*) override {}
  void clear(void* memory, size_t bytes) override {
    Access(), std::memset(on_device(memory), 0, bytes);
  }
  void upload(void* to, const void* from, size_t bytes) override {
    Access(), std::memcpy(on_device(to), from, bytes);
  }
  void download(void* to, const void* from, size_t bytes) override {
    Access(), std::memcpy(to, on_device(from), bytes);
  }
  bool is_host() const override { return false; }
  int64_t tile_atoms(int64_t, int64_t owned) const override { return std::max<int64_t>(owned, 1); }
  Workspace& workspace() override { return workspace_; }

  void fill_ghosts(Exchange& exchange, const Rows& rows, int64_t) override {
    Access(), exchange.fill_ghosts(rows);
  }
  void sum_into_owners(Exchange& exchange, const Rows& rows, int64_t) override {
    Access(), exchange.sum_into_owners(rows);
  }

 private:
  template <class Memory>
  static Memory* on_device(Memory* memory) {
    if (memory < device || memory > device + used) std::abort();
    return memory;
  }

  KernelSet kernels_ = cpu_kernel_set();
  StepKernels<double> steps_ = *kernels_.double_precision.steps;
  Workspace workspace_{*this};
};

std::vector<double> all_results(Model& model) {
  std::mt19937 draw;
  std::vector<Vector3> positions;
  std::vector<int64_t> species;
  for (int site = 0; site < 112; ++site) {
    const auto near = [&](int place) { return 1.8 * place + 0.4 * draw() / draw.max(); };
    positions.push_back({near(site % 4), near(site / 4 % 4), near(site / 16)});
    species.push_back(draw() % model.info().elements.size());
  }
  NeighborList list;
  Results results;
  model.evaluate(list.update(positions.data(), 112, {}, {}, model.info().reach), species, results,
                 {true, true, true});
  std::vector<double> all(results.virial.begin(), results.virial.end());
  for (const Vector3& force : results.forces) all.insert(all.end(), force.begin(), force.end());
  for (const auto& part :
       {results.energies, results.center_virials, results.neighbor_virials, results.descriptors}) {
    all.insert(all.end(), part.begin(), part.end());
  }
  return all;
}

}  // namespace

int main(int count, char** words) {
  GuardedBackend backend;
  if (count == 1) return *static_cast<volatile char*>(backend.allocate(64));
  const std::vector<double> found = all_results(*open_plan(words[1], backend));
  const std::vector<double> expected = all_results(*open_plan(words[1]));
  double squares = 0, differences = 0;
  for (size_t i = 0; i < expected.size(); ++i) {
    squares += std::pow(expected[i], 2);
    differences += std::pow(found.at(i) - expected[i], 2);
  }
  std::printf("%g\n", std::sqrt(differences / squares));
}
