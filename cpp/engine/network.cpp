#include "engine/network.h"

#include "engine/assembly.h"
#include "engine/instruction_set.h"
#include "engine/sweep.h"

namespace torchmlip {
namespace {

constexpr int64_t kMostSteps = 2000;

template <class T>
const StepKernels<T>& step_kernels_of(const KernelSet& set) {
  if (!set.of<T>().steps) throw std::runtime_error("These kernels cannot run a plan.");
  return *set.of<T>().steps;
}

double* numbers_of(std::vector<Vector3>& vectors) {
  return reinterpret_cast<double*>(vectors.data());
}

// An array that kernels write and the caller wants: the caller's own on the host, else a copy.
template <class T>
class Returned {
 public:
  Returned(Backend& backend, T* host, int64_t count)
      : backend_(backend), host_(host), count_(count) {
    data = backend.is_host() || !host ? host : backend.workspace().take<T>(count);
    if (data != host) backend.clear(data, count * sizeof(T));
  }

  void fetch() const {
    if (data != host_) backend_.download(host_, data, count_ * sizeof(T));
  }

  T* data;

 private:
  Backend& backend_;
  T* const host_;
  const int64_t count_;
};

template <class T>
class Runner final : public Network {
 public:
  Runner(const Json& plan, Derivation& arrays, int64_t element_count, Backend& backend)
      : backend_(backend) {
    Assembly<T> assembly(plan, arrays, element_count, backend);
    const std::vector<Json>& listed = plan["steps"].items();
    require(!listed.empty() && std::ssize(listed) <= kMostSteps, "there are no steps, or too many");
    std::vector<Signature*> signatures;
    for (size_t index = 0; index < listed.size(); ++index) {
      std::string name = "step " + std::to_string(index);
      name += " (" + within(name, [&] { return listed[index]["type"].text(); }) + ")";
      within(name, [&] { add_step(assembly, listed[index]), listed[index].require_all_read(); });
      while (signatures.size() < assembly.steps.size()) {
        signatures.emplace_back(&assembly.steps[signatures.size()]->signature)->name = name;
      }
    }
    require_whole(assembly.buffers, signatures);
    require(plan["conservative"].flag() || assembly.has_direct_forces, "no step gives the forces");
    const bool conservative = plan["conservative"].flag();
    program_ = {std::move(assembly.constants),
                std::move(assembly.steps),
                assembly.buffers,
                make_schedule(assembly.buffers, signatures, conservative, false),
                make_schedule(assembly.buffers, signatures, conservative, true),
                element_count,
                std::ranges::any_of(signatures, &Signature::depends_on_element)};
    descriptors_ = assembly.descriptors;
    takes_given_ = assembly.takes_given;
  }

  void run(const NetworkCall& call, Results& results) override {
    if (!call.exchange && call.owned != call.atoms) {
      throw std::invalid_argument("There are ghosts, but no exchange to fill them.");
    }
    require(!takes_given_ || call.stops_at_edges, "a step wants rows from its caller");
    backend_.workspace().rewind();
    auto bounds = thread_bounds(call.owned, call.offsets, backend_.is_host() ? call.threads : 1);
    System<T> system = system_of(call, int(bounds.size()) - 1);
    results.energies.resize(call.owned);
    clear_forces(results, call.atoms, call.wanted);

    const Returned energies(backend_, results.energies.data(), call.owned);
    const Returned forces(backend_, numbers_of(results.forces), 3 * call.atoms);
    const Returned grad_given(backend_, static_cast<T*>(call.grad_given),
                              call.owned * kChannelBlock);
    const Returned grad_vectors(backend_, static_cast<T*>(call.grad_vectors),
                                3 * system.edge_count);
    system.edges.energies = energies.data;
    system.forces = forces.data;
    system.grad_given = grad_given.data;
    system.edges.grad_vectors = call.grad_vectors
                                    ? grad_vectors.data
                                    : system.memory.template take<T>(3 * system.edge_count);

    Sweep<T>(program_, system, call, std::move(bounds)).run();
    if (!call.stops_at_edges) sum_forces(system, call.wanted, results);
    energies.fetch(), forces.fetch(), grad_given.fetch(), grad_vectors.fetch();
    fetch_descriptors(system, results);
  }

 private:
  // A step that is lost, or reads the wrong buffer, leaves another one unread.
  static void require_whole(const std::vector<Buffer>& buffers,
                            const std::vector<Signature*>& steps) {
    require(std::ranges::any_of(steps, &Signature::adds_energy), "no step gives an energy");
    std::vector<char> is_read(buffers.size());
    for (const Signature* step : steps) {
      for (const Signature::Input& input : step->inputs) is_read[input.buffer] = true;
    }
    for (const Signature* step : steps) {
      if (step->outputs.empty()) continue;
      require(is_read[step->outputs[0]], "no step reads '", buffers[step->outputs[0]].name, "'");
    }
  }

  System<T> system_of(const NetworkCall& call, int threads) const {
    const int64_t edges = call.offsets[call.owned];
    int64_t most_edges = 0;
    for (int64_t atom = 0; atom < call.owned; ++atom) {
      most_edges = std::max(most_edges, call.offsets[atom + 1] - call.offsets[atom]);
    }
    Workspace& memory = backend_.workspace();
    const KernelSet& kernels = backend_.kernels();
    System<T> system{backend_,   kernels.of<T>(), step_kernels_of<T>(kernels),
                     memory,     call.exchange,   threads,
                     call.owned, call.atoms,      edges,
                     most_edges};
    system.edges.element_count = program_.element_count;
    system.edges.species = memory.lend(call.species, call.atoms);
    system.edges.offsets = memory.lend(call.offsets, call.owned + 1);
    system.neighbors = system.edges.neighbors = memory.lend(call.neighbors, edges);
    system.edges.true_vectors = memory.lend(call.vectors, 3 * edges);
    system.vectors = system.edges.vectors = memory.take<T>(3 * edges);
    system.energy_weights = memory.lend(static_cast<const T*>(call.energy_weights), call.owned);
    system.given = memory.lend(static_cast<const T*>(call.given), call.owned * kChannelBlock);
    for (const DescriptorPart& part : descriptors_)
      system.descriptor_stride += padded(part.channels);
    T* descriptors =
        memory.take<T>(call.wanted.descriptors * call.owned * system.descriptor_stride);
    if (call.wanted.descriptors) system.descriptors = descriptors;
    return system;
  }

  void sum_forces(const System<T>& system, const Wanted& wanted, Results& results) const {
    const auto by_atom = [&](std::vector<double>& sums) {
      return Returned(backend_, wanted.atom_virials ? sums.data() : nullptr, 9 * system.atoms);
    };
    const Returned virial(backend_, wanted.virial ? results.virial.data() : nullptr, 9);
    const Returned centers = by_atom(results.center_virials);
    const Returned neighbors = by_atom(results.neighbor_virials);
    system.step_kernels.sum_forces(system.edges, system.launch(system.owned),
                                   {system.forces, virial.data, centers.data, neighbors.data});
    virial.fetch(), centers.fetch(), neighbors.fetch();
  }

  // Without their padding.
  void fetch_descriptors(const System<T>& system, Results& results) const {
    results.descriptors.clear();
    results.descriptor_width = 0;
    if (!system.descriptors) return;
    std::vector<T> rows(system.owned * system.descriptor_stride);
    backend_.download(rows.data(), system.descriptors, rows.size() * sizeof(T));
    for (const DescriptorPart& part : descriptors_) results.descriptor_width += part.channels;
    for (int64_t atom = 0; atom < system.owned; ++atom) {
      for (const DescriptorPart& part : descriptors_) {
        const T* first = &rows[atom * system.descriptor_stride + part.first];
        results.descriptors.insert(results.descriptors.end(), first, first + part.channels);
      }
    }
  }

  Backend& backend_;
  Program<T> program_;
  std::vector<DescriptorPart> descriptors_;
  bool takes_given_;
};

}  // namespace

std::unique_ptr<Network> build_network(const Json& plan, const StoredArrays& arrays,
                                       const std::vector<int64_t>& element_rows, Backend& backend) {
  [[maybe_unused]] const FlushSubnormals flush;
  Derivation derivation(plan, arrays, element_rows);
  const std::string& dtype = plan["dtype"].text();
  const int64_t elements = std::ssize(element_rows);
  if (dtype == "float32")
    return std::make_unique<Runner<float>>(plan, derivation, elements, backend);
  require(dtype == "float64", "the dtype '", dtype, "' is unknown");
  return std::make_unique<Runner<double>>(plan, derivation, elements, backend);
}

void clear_forces(Results& results, int64_t atoms, const Wanted& wanted) {
  results.forces.assign(atoms, {});
  results.virial = {};
  results.center_virials.assign(wanted.atom_virials ? 9 * atoms : 0, 0);
  results.neighbor_virials.assign(results.center_virials.size(), 0);
}

void add_forces(const Edges& edges, const double* grad_vectors, const Wanted& wanted,
                Results& results) {
  EdgeState<double> state{};
  state.offsets = edges.offsets.data();
  state.neighbors = edges.neighbors.data();
  state.true_vectors = reinterpret_cast<const double*>(edges.vectors.data());
  state.grad_vectors = const_cast<double*>(grad_vectors);  // only read
  const auto by_atom = [&](std::vector<double>& x) {
    return wanted.atom_virials ? x.data() : nullptr;
  };
  step_kernels_of<double>(baseline_kernel_set())
      .sum_forces(state, {0, edges.owned(), nullptr, nullptr},
                  {numbers_of(results.forces), wanted.virial ? results.virial.data() : nullptr,
                   by_atom(results.center_virials), by_atom(results.neighbor_virials)});
}

}  // namespace torchmlip
