// torchmlip::halo and torchmlip::all_reduce, with their gradients.
#include "runtime/exchange.h"

#include <ATen/ops/empty.h>
#include <torch/csrc/autograd/custom_function.h>
#include <torch/library.h>

#include <utility>

namespace torchmlip {
namespace {

using torch::autograd::AutogradContext;
using torch::autograd::variable_list;

thread_local Exchange* installed_exchange = nullptr;

Exchange& exchange() {
  TORCH_CHECK(installed_exchange, "the gradient of an exchange must run on the engine's thread");
  return *installed_exchange;
}

Rows rows_of(const at::Tensor& tensor) {
  TORCH_CHECK(tensor.scalar_type() == at::kFloat || tensor.scalar_type() == at::kDouble,
              "halo takes float32 or float64 rows");
  const int64_t width = c10::multiply_integers(tensor.sizes().slice(1));
  return {tensor.mutable_data_ptr(), width, width, tensor.scalar_type() == at::kDouble};
}

at::Tensor host_copy(const at::Tensor& tensor, at::ScalarType type) {
  return at::empty(tensor.sizes(), type).copy_(tensor);
}

struct Halo : torch::autograd::Function<Halo> {
  static at::Tensor forward(AutogradContext* context, const at::Tensor& owned, int64_t atoms) {
    context->saved_data["owned"] = owned.size(0);
    std::vector<int64_t> shape = owned.sizes().vec();
    shape[0] = atoms;
    const at::Tensor all = at::empty(shape, owned.scalar_type());
    all.narrow(0, 0, owned.size(0)).copy_(owned);
    exchange().fill_ghosts(rows_of(all));
    return all.to(owned.device());
  }

  static variable_list backward(AutogradContext* context, const variable_list& incoming) {
    const at::Tensor all = host_copy(incoming[0], incoming[0].scalar_type());
    exchange().sum_into_owners(rows_of(all));
    const int64_t owned = context->saved_data["owned"].toInt();
    return {all.narrow(0, 0, owned).to(incoming[0].device()), at::Tensor()};
  }
};

at::Tensor sum_over_ranks(const at::Tensor& values) {
  const at::Tensor sums = host_copy(values, at::kDouble);
  exchange().sum_over_ranks(sums.mutable_data_ptr<double>(), sums.numel());
  return sums.to(values.options());
}

// Each rank differentiates its own atoms' energy only, so the gradient is a sum over ranks too.
struct AllReduce : torch::autograd::Function<AllReduce> {
  static at::Tensor forward(AutogradContext*, const at::Tensor& values) {
    return sum_over_ranks(values);
  }
  static variable_list backward(AutogradContext*, const variable_list& incoming) {
    return {sum_over_ranks(incoming[0])};
  }
};

at::Tensor halo(const at::Tensor& rows, int64_t atoms) {
  if (installed_exchange) return Halo::apply(rows, atoms);
  TORCH_CHECK(rows.size(0) == atoms, "the graph has ghosts, but no engine is there to fill them");
  return rows;
}

at::Tensor all_reduce(const at::Tensor& values) {
  return installed_exchange ? AllReduce::apply(values) : values;
}

}  // namespace

Exchange* current_exchange() { return installed_exchange; }

ExchangeScope::ExchangeScope(Exchange& exchange)
    : outer_(std::exchange(installed_exchange, &exchange)) {}

ExchangeScope::~ExchangeScope() { installed_exchange = outer_; }

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  // Conservative alias analysis stops TorchScript from merging, moving or dropping an exchange.
  constexpr auto kKeepInOrder = c10::AliasAnalysisKind::CONSERVATIVE;
  library.def(torch::schema("halo(Tensor rows, int atoms) -> Tensor", kKeepInOrder), halo);
  library.def(torch::schema("all_reduce(Tensor values) -> Tensor", kKeepInOrder), all_reduce);
}

}  // namespace torchmlip
