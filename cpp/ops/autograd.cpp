#include "ops/autograd.h"

#include <torch/csrc/autograd/custom_function.h>

namespace torchmlip {
namespace {

using torch::autograd::AutogradContext;
using KernelPointer = c10::intrusive_ptr<BoundKernel>;

Tensors contiguous(at::TensorList tensors) {
  Tensors result;
  for (const at::Tensor& tensor : tensors) {
    result.push_back(tensor.defined() ? tensor.contiguous() : tensor);
  }
  return result;
}

struct KernelHolder : torch::CustomClassHolder {
  explicit KernelHolder(KernelPointer held) : kernel(std::move(held)) {}
  KernelPointer kernel;
};

void remember(AutogradContext* context, const KernelPointer& kernel, const Tensors& tensors) {
  context->saved_data["kernel"] =
      c10::IValue::make_capsule(c10::make_intrusive<KernelHolder>(kernel));
  context->save_for_backward(tensors);
  context->set_materialize_grads(false);
}

KernelPointer recall(AutogradContext* context) {
  return static_cast<KernelHolder&>(*context->saved_data["kernel"].toCapsule()).kernel;
}

std::vector<bool> wanted_gradients(AutogradContext* context, size_t count) {
  std::vector<bool> wanted;
  for (size_t i = 0; i < count; ++i) wanted.push_back(context->needs_input_grad(i));
  return wanted;
}

// A kernel's gradient as a differentiable function of its inputs and its grad_output, which comes
// last. Only the wanted gradients are returned.
struct KernelGradient : torch::autograd::Function<KernelGradient> {
  static Tensors forward(AutogradContext* context, at::TensorList inputs_and_grad_output,
                         const KernelPointer& kernel, const std::vector<bool>& wanted) {
    remember(context, kernel, inputs_and_grad_output.vec());
    Tensors inputs = contiguous(inputs_and_grad_output);
    const at::Tensor grad_output = inputs.back();
    inputs.pop_back();
    const Tensors gradients = kernel->backward({inputs, {}}, grad_output, wanted);
    Tensors returned;
    std::vector<int64_t> positions;
    for (size_t i = 0; i < inputs.size(); ++i) {
      if (!wanted[i]) continue;
      returned.push_back(gradients[i]);
      positions.push_back(static_cast<int64_t>(i));
    }
    context->saved_data["positions"] = positions;
    return returned;
  }

  // The incoming gradients t act as tangents: the function to differentiate is <grad_output, J t>.
  // Its gradient with respect to the grad_output is J t, and with respect to the inputs it is the
  // Hessian of <grad_output, output> times t.
  static Tensors backward(AutogradContext* context, const Tensors& incoming) {
    TORCH_CHECK(
        !at::GradMode::is_enabled(),
        "torchmlip's kernels have first and second derivatives only; use their plain references "
        "for higher orders");
    Tensors inputs = contiguous(context->get_saved_variables());
    const at::Tensor grad_output = inputs.back();
    inputs.pop_back();
    Tensors tangents(inputs.size());
    const std::vector<int64_t> positions = context->saved_data["positions"].toIntVector();
    for (size_t i = 0; i < positions.size(); ++i) tangents[positions[i]] = incoming[i];
    const Operands operands{inputs, contiguous(tangents)};

    const KernelPointer kernel = recall(context);
    Tensors gradients =
        kernel->backward(operands, grad_output, wanted_gradients(context, inputs.size()));
    gradients.push_back(context->needs_input_grad(inputs.size()) ? kernel->forward(operands)
                                                                 : at::Tensor());
    gradients.resize(gradients.size() + 2);  // for `kernel` and `wanted`
    return gradients;
  }
};

struct KernelValue : torch::autograd::Function<KernelValue> {
  static at::Tensor forward(AutogradContext* context, at::TensorList inputs,
                            const KernelPointer& kernel) {
    remember(context, kernel, inputs.vec());
    return kernel->forward({contiguous(inputs), {}});
  }

  static Tensors backward(AutogradContext* context, const Tensors& incoming) {
    Tensors inputs = context->get_saved_variables();
    const std::vector<bool> wanted = wanted_gradients(context, inputs.size());
    Tensors gradients(inputs.size() + 1);  // one more for `kernel`
    if (!incoming[0].defined()) return gradients;
    inputs.push_back(incoming[0]);
    const Tensors returned = KernelGradient::apply(at::TensorList(inputs), recall(context), wanted);
    for (size_t i = 0, next = 0; i < wanted.size(); ++i) {
      if (wanted[i]) gradients[i] = returned[next++];
    }
    return gradients;
  }
};

}  // namespace

at::Tensor apply_kernel(KernelPointer kernel, const Tensors& inputs) {
  return KernelValue::apply(at::TensorList(inputs), kernel);
}

}  // namespace torchmlip
